import { realNow } from '../common/timers.js'
import { launchDaemon } from '../daemon/start.js'
import { obstacleToHandOver } from '../wiring/upgrade.js'
import { type Command, Failure, OWNER_FLAGS } from './command.js'
import { report } from './output.js'
import { choose, describe } from './owners.js'

export const restart: Command = {
  summary: 'Replace a daemon that a client started with one of this release, and lose nothing',
  operands: [],
  flags: OWNER_FLAGS,
  async run(_args, flags) {
    const old = await choose(flags)
    const { name, pid: oldPid } = old.welcome
    if (name === undefined) {
      throw new Failure(
        'usage',
        `Only a daemon can be restarted, and ${describe(old)} is an application.`,
      )
    }
    const obstacle = obstacleToHandOver(old.address, old.welcome)
    if (obstacle) throw new Failure('failed', `Cannot restart ${describe(old)}. ${obstacle}`)

    const start = realNow()
    // A launch does not keep its process alive.
    const keepAlive = setInterval(() => {}, 60_000)
    await launchDaemon(old.address, { name, takeOver: 'restart' }).finally(() =>
      clearInterval(keepAlive),
    )
    const ms = Math.round(realNow() - start)
    const { pid, release } = (await choose({ ...flags, name, pid: undefined })).welcome
    await report(
      flags.json,
      { restarted: true, name, oldPid, pid, release },
      `Replaced ${describe(old)} with pid ${pid}, which runs ${release}, in ${ms} ms.`,
    )
  },
}
