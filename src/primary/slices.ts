/**
 * Long work in the owner runs a few milliseconds at a time, so that no client waits on it. All jobs
 * share one slice per turn of the event loop: a hundred of them delay a request no more than one.
 */
import { realNow, setImmediate } from '../protocol/timers.js'

export const SLICE_MS = 4
/** What a job gets at once, within the request that starts it. Most need no more. */
const FIRST_SLICE_MS = 1
/** Items that a job handles between two yields. */
export const STRIDE = 256

export type Work<T> = Generator<void, T, void>

/** Each runs its job's next slice, and returns whether the job has ended. */
const jobs: Array<() => boolean> = []

/** Returns the result itself if the first slice reaches it. */
export function runSliced<T>(work: Work<T>, afterSlice: () => void): T | Promise<T> {
  const first = slice(work, FIRST_SLICE_MS, afterSlice)
  if (first.done) return first.value
  return new Promise((resolve, reject) => {
    if (jobs.length === 0) setImmediate(turn)
    jobs.push(() => {
      try {
        const step = slice(work, SLICE_MS, afterSlice)
        if (!step.done) return false
        resolve(step.value)
      } catch (error) {
        reject(error)
      }
      return true
    })
  })
}

function slice<T>(work: Work<T>, ms: number, afterSlice: () => void): IteratorResult<void, T> {
  const end = realNow() + ms
  try {
    let step = work.next()
    while (!step.done && realNow() < end) step = work.next()
    return step
  } finally {
    afterSlice()
  }
}

function turn(): void {
  // The job stays queued while it runs, so that one started meanwhile schedules no second turn.
  const job = jobs[0]
  const ended = job()
  jobs.shift()
  if (!ended) jobs.push(job)
  if (jobs.length > 0) setImmediate(turn)
}
