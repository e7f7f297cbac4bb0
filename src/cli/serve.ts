/** The commands that start and stop a daemon. */
import { realNow, sleep } from '../common/timers.js'
import { checkOption, NAME } from '../common/validate.js'
import { Daemon } from '../primary/server/daemon.js'
import { pickSettings } from '../protocol/settings.js'
import { type Command, Failure, OWNER_FLAGS } from './command.js'
import { escaped, report } from './output.js'
import { choose, describe, greet, timeoutOf } from './owners.js'
import { formatCount } from '../common/units.js'

/** How long `stop` waits by default. It is long because the daemon may be writing a large snapshot. */
const STOP_MS = 120_000

export const serve: Command = {
  summary: 'Run a daemon in the foreground',
  operands: [],
  flags: ['name', 'snapshot', 'idle', 'max', 'max-size', 'max-entry-size', 'ttl'],
  async run(_args, flags) {
    const { name = process.env.HIVECACHE_NAME || 'default', snapshot, idle, max, ttl, json } = flags
    checkOption('--name', name, NAME)
    if (snapshot === '') throw new Failure('usage', '--snapshot takes a path.')
    const sizes = { maxSize: flags['max-size'], maxEntrySize: flags['max-entry-size'] }
    const defaults = pickSettings({ max, ttl, ...sizes })
    process.removeAllListeners('warning').on('warning', ({ message }) => {
      process.stderr.write(`hivecache: ${escaped(message)}\n`)
    })

    const starting = Daemon.start({ name, snapshot, idle: idle || undefined, defaults })
    // Handle signals before the daemon has started. Otherwise a signal during the snapshot's load would
    // lose the snapshot.
    for (const signal of ['SIGTERM', 'SIGINT', 'SIGHUP']) {
      process.on(
        signal,
        () =>
          void starting.then(
            (daemon) => daemon.stop(signal),
            () => {},
          ),
      )
    }
    const daemon = await starting
    const { pid } = process
    const loaded = daemon.snapshot?.loaded
    const warm =
      loaded === undefined ? '' : `, with ${formatCount(loaded)} entries from the snapshot`
    await report(
      json,
      { event: 'serving', name, pid, loaded },
      `Serving "${name}" (pid ${pid})${warm}.`,
    )
    const reason = await daemon.stopped
    await report(json, { event: 'stopped', reason }, `Stopped: ${reason}.`)
  },
}

export const stop: Command = {
  summary: 'Stop a daemon, and wait until it has written its snapshot',
  operands: [],
  flags: OWNER_FLAGS,
  async run(_args, flags) {
    const found = await choose(flags)
    const { name, pid } = found.welcome
    if (name === undefined) {
      throw new Failure(
        'usage',
        `Only a daemon can be stopped, and ${describe(found)} is an application.`,
      )
    }
    await greet(found.address, timeoutOf(flags), true)
    for (const end = realNow() + (flags.timeout ?? STOP_MS); realNow() < end; await sleep(20)) {
      const now = await greet(found.address, timeoutOf(flags))
      // A different pid also means that the daemon stopped: its clients may already have started
      // another.
      if (!now || (now.welcome && now.welcome.pid !== pid)) {
        return report(flags.json, { stopped: true, name, pid }, `Stopped ${describe(found)}.`)
      }
    }
    throw new Failure('failed', `Asked ${describe(found)} to stop, but it is still there.`)
  },
}
