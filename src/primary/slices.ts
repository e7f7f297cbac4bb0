/**
 * Long work in the owner runs a few milliseconds at a time, so that no client waits on it. All jobs
 * share one slice per turn of the event loop: a hundred of them delay a request no more than one. The
 * clients that send more than the owner can keep up with share a second slice. Urgent jobs, which hold up
 * a client's later requests, share a third.
 */
import { realNow, setImmediate } from '../common/timers.js'

export const SLICE_MS = 4
/** Milliseconds that a job runs at once, within the request that starts it. Most jobs need no more. */
const FIRST_SLICE_MS = 1
/** A shorter share would spend more on the system's calls than on the requests. */
const MIN_SHARE_MS = 0.5
/** Items that a job handles between two yields. */
export const STRIDE = 256

export type Work<T> = Generator<void, T, void>

/** Each function runs its job's next slice, and returns whether the job has ended. */
type Queue = Array<() => boolean>

const background: Queue = []
const urgent: Queue = []
/** The connections that have used up their time. Each function reads on for that many milliseconds. */
const busyClients: Array<(ms: number) => void> = []
let scheduled = false

/**
 * Runs `work` in slices. Returns its result if it ends within the first slice, and otherwise a promise.
 * With `startsLater`, even the first slice waits for its turn.
 */
export function runSliced<T>(
  work: Work<T>,
  { isUrgent = false, startsLater = false } = {},
): T | Promise<T> {
  const first = startsLater ? undefined : slice(work, FIRST_SLICE_MS)
  if (first?.done) return first.value
  return new Promise((resolve, reject) => {
    scheduleTurn()
    const queue = isUrgent ? urgent : background
    queue.push(() => {
      try {
        const step = slice(work, SLICE_MS)
        if (!step.done) return false
        resolve(step.value)
      } catch (error) {
        reject(error)
      }
      return true
    })
  })
}

export function queueBusyClient(resume: (ms: number) => void): void {
  scheduleTurn()
  busyClients.push(resume)
}

/** Runs `work` to its end now. */
export function finish(work: Work<void>): void {
  while (!work.next().done);
}

/** Runs every job to its end now, for a caller that cannot wait. The jobs' promises still settle later. */
export function finishAll(): void {
  for (const job of [...background.splice(0), ...urgent.splice(0)]) while (!job());
}

function slice<T>(work: Work<T>, ms: number): IteratorResult<void, T> {
  const end = realNow() + ms
  let step = work.next()
  while (!step.done && realNow() < end) step = work.next()
  return step
}

function scheduleTurn(): void {
  if (!scheduled) setImmediate(turn)
  scheduled = true
}

function turn(): void {
  scheduled = false
  const end = realNow() + SLICE_MS
  const share = Math.max(SLICE_MS / busyClients.length, MIN_SHARE_MS)
  for (let left = busyClients.length; left > 0 && realNow() < end; left--)
    busyClients.shift()!(share)
  // The urgent job is last, so that nothing comes between its end and the request that waits for it.
  for (const queue of [background, urgent]) {
    const job = queue.shift()
    if (job && !job()) queue.push(job)
  }
  if (background.length + urgent.length + busyClients.length > 0) scheduleTurn()
}
