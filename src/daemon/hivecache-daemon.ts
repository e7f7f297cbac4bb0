/** The program of a daemon that a client started. Nobody supervises it, so it ends itself. */
import { codeOf, messageOf } from '../common/errors.js'
import { Daemon } from '../primary/server/daemon.js'
import { discard } from '../primary/server/election.js'
import { daemonAddress, fileOf } from '../protocol/transport/address.js'
import { appendLog } from './log.js'

/** Long enough for any restart of an application to find its cache still warm. */
const IDLE_MS = 60_000

const name = JSON.parse(process.argv[2]) as string
const address = daemonAddress(name)
const log = (line: string): void => appendLog(address, line)

process.on('warning', (warning) => log(`warning: ${warning.message}`))

Daemon.start({ name, idle: IDLE_MS }).then(
  async (daemon) => {
    discard(fileOf(address, 'starting'))
    log(`serving ${JSON.stringify(name)} on Node ${process.version}`)
    for (const signal of ['SIGTERM', 'SIGINT', 'SIGHUP'])
      process.on(signal, () => daemon.stop(signal))
    log(`stopped: ${await daemon.stopped}`)
  },
  (error: unknown) => {
    if (codeOf(error) === 'ERR_CACHE_ALREADY_SERVED') return
    log(`cannot start: ${messageOf(error)}`)
    process.exitCode = 1
  },
)
