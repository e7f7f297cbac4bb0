/** The life of a daemon that a client started. Nobody supervises it, so it ends itself. */
import { codeOf, messageOf } from '../common/errors.js'
import { Daemon } from '../primary/server/daemon.js'
import { daemonAddress } from '../protocol/transport/address.js'
import { appendLog } from './log.js'
import { type LaunchOptions, type Report, reportOf } from './order.js'

/** Long enough for any restart of an application to find its cache still warm. */
const IDLE_MS = 60_000

/** Calls `report` once, when the daemon serves or has failed to. Resolves when it has stopped. */
export async function runDaemon(
  options: LaunchOptions,
  report: (report: Report) => void,
): Promise<void> {
  const address = daemonAddress(options.name)
  const log = (line: string): void => appendLog(address, line)
  process.on('warning', (warning) => log(`warning: ${warning.message}`))

  let daemon: Daemon
  try {
    daemon = await Daemon.start({ ...options, selfStarted: true, idle: IDLE_MS, log })
  } catch (error) {
    // To lose a race for the name is no fault.
    if (codeOf(error) !== 'ERR_CACHE_ALREADY_SERVED') {
      log(`cannot start: ${messageOf(error)}`)
      process.exitCode = 1
    }
    return report(reportOf(error))
  }
  log(`serving ${JSON.stringify(options.name)} on Node ${process.version}`)
  for (const signal of ['SIGTERM', 'SIGINT', 'SIGHUP'])
    process.on(signal, () => daemon.stop(signal))
  report({})
  log(`stopped: ${await daemon.stopped}`)
}
