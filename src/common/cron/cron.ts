// The build puts node-cron inside the package, so that a bundle and a daemon have it too.
import { createTask, validateDetailed } from 'node-cron'
import { inPause } from '../pauses.js'

export { schedule } from 'node-cron'

let isLoaded = false

/** Returns why the expression cannot be scheduled, or undefined if it can be. */
export function cronProblem(expression: string): string | undefined {
  if (isLoaded) return check(expression)
  // Until an expression has passed, a check may load the time zone data that node-cron uses.
  const problem = inPause(() => check(expression))
  isLoaded = problem === undefined
  return problem
}

function check(expression: string): string | undefined {
  const { valid, errors } = validateDetailed(expression)
  if (!valid) return errors.map((error) => error.message).join('; ')
  const task = createTask(expression, () => {})
  try {
    task.getNextRuns(1)
    return undefined
  } catch {
    return 'it matches no time'
  } finally {
    void task.destroy()
  }
}
