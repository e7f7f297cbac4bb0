/** The commands that start and stop a daemon. */
import { MAX_TIMER } from '../common/limits.js'
import { realNow, sleep } from '../common/timers.js'
import { checkOption, NAME } from '../common/validate.js'
import { Daemon } from '../primary/server/daemon.js'
import { pickSettings } from '../protocol/settings.js'
import { FrameType } from '../protocol/wire/frames.js'
import { warnOfAppName } from '../wiring/app-notes.js'
import { atShutdown } from '../wiring/shutdown.js'
import { type Command, Failure, OWNER_FLAGS } from './command.js'
import { escaped, hint, report } from './output.js'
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

    warnOfAppName(name)
    let daemon: Daemon | undefined = undefined
    // This covers the ends that are not handled below, such as nodemon's SIGUSR2 and a closed stdout.
    atShutdown(() => {
      const error = daemon?.stop('the process is ending')
      if (error) throw error as Error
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
    daemon = await starting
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
    hint(json, daemon.snapshot?.omission)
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
    const patience = Math.min(flags.timeout ?? STOP_MS, MAX_TIMER)
    const end = realNow() + patience
    let loss: string | undefined
    await greet(found.address, patience, ({ type, item }) => {
      if (type === FrameType.working) loss = 'It died while it wrote its snapshot.'
      else loss = type === FrameType.error ? (item as string[])[1] : undefined
    })
    for (; realNow() < end; await sleep(20)) {
      const now = await greet(found.address, timeoutOf(flags))
      // A different pid also means that the daemon stopped: its clients may already have started
      // another.
      if (!now || (now.welcome && now.welcome.pid !== pid)) {
        const lost = `Stopped ${describe(found)}, but its snapshot was lost. ${loss}`
        if (loss !== undefined) throw new Failure('snapshotLost', lost)
        return report(flags.json, { stopped: true, name, pid }, `Stopped ${describe(found)}.`)
      }
    }
    throw new Failure('failed', `Asked ${describe(found)} to stop, but it is still there.`)
  },
}
