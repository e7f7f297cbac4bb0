import { CacheError, messageOf } from '../errors.js'
import { inPause } from '../pauses.js'
import { loadCron } from './load-cron.cjs'

export function nodeCron(): ReturnType<typeof loadCron> {
  try {
    return loadCron()
  } catch (cause) {
    throw new CacheError(
      'ERR_CACHE_BUNDLED',
      `prune needs node-cron, which failed to load (${messageOf(cause)}). ` +
        'If this program is bundled, mark "hivecache" as external.',
      { cause },
    )
  }
}

let isLoaded = false

/** Returns why the expression cannot be scheduled, or undefined if it can be. */
export function cronProblem(expression: string): string | undefined {
  if (isLoaded) return check(expression)
  // Until an expression has passed, a check may load node-cron or the time zone data that it uses.
  const problem = inPause(() => check(expression))
  isLoaded = problem === undefined
  return problem
}

function check(expression: string): string | undefined {
  const { valid, errors } = nodeCron().validateDetailed(expression)
  if (!valid) return errors.map((error) => error.message).join('; ')
  const task = nodeCron().createTask(expression, () => {})
  try {
    task.getNextRuns(1)
    return undefined
  } catch {
    return 'it matches no time'
  } finally {
    void task.destroy()
  }
}
