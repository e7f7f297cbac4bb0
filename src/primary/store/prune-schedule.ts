import { schedule } from '../../common/cron/cron.js'
import { debug } from '../../common/debug.js'

const note = (message: string | Error): void => debug('prune: %s', message)
/** Sends node-cron's logs to `debug`. It would otherwise warn of each run that a busy process misses. */
const QUIET = { info: note, warn: note, error: note, debug: note }

/** Runs `prune` on a cron schedule, never two at once. Returns a function that stops the schedule. */
export function schedulePrune(expression: string, prune: () => unknown): () => void {
  const task = schedule(expression, prune, {
    unref: true,
    noOverlap: true,
    logger: QUIET,
    // A late prune is as good as one on time. Without this, a daily one that falls on a busy
    // second would be skipped until the next day.
    missedExecutionTolerance: 60_000,
  })
  return () => void task.destroy()
}
