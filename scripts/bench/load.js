/** The workers' side of a throughput measurement. */
import { inParallel, keyOf, planCalls, VALUES } from './traffic.js'

/** Reading the clock for every call would cost as much as a near hit. Prime, to share no rhythm. */
const SAMPLE_EVERY = 17

const wrongRead = (key, value) =>
  new Error(`Reading ${key} gave ${JSON.stringify(value)?.slice(0, 200)}.`)

/** Beyond this many keys, a value is made when it is written, and a key is not read ahead. */
const HOT_KEYS = 10_000

export function prepare(context, workload) {
  const kind = (context.kind = VALUES[workload.values ?? 'objects'])
  context.keys = Array.from({ length: workload.keys }, (_, index) => (kind.readKey ?? keyOf)(index))
  const values = context.keys.slice(0, HOT_KEYS).map((_, index) => kind.make(index, workload.bytes))
  context.valueAt = (index) => values[index] ?? kind.make(index, workload.bytes)
  // The peer `ideal` stores no writes, so it is given the values here, unless the reads must miss.
  const { know } = context.cache
  if (know && !kind.readKey) context.keys.forEach((key, index) => know(key, context.valueAt(index)))
  if (kind.isText) context.cache = { get: context.cache.getText, set: context.cache.setText }
  if (kind.toJson && context.cache.storesJson) {
    const { get, set } = context.cache
    context.cache = {
      get: (key) => get(key).then(kind.fromJson),
      set: (key, value) => set(key, kind.toJson(value)),
    }
  }
  if (workload.counts) context.cache = { set: context.cache.incr }
  context.plan = planCalls(workload, context.index + 1)
  context.position = 0
}

export const preload = ({ cache, keys, valueAt }) =>
  inParallel(keys.length, 64, (index) => cache.set(keyOf(index), valueAt(index)))

/** Fills whatever copies the client keeps, so that a slow peer is measured as warm as a fast one. */
export const readHot = ({ cache, keys, kind }) =>
  inParallel(Math.min(keys.length, HOT_KEYS), 64, async (index) => {
    const value = await cache.get(keys[index])
    if (!kind.isRight(index, value)) throw wrongRead(keys[index], value)
  })

/** Keeps `inFlight` calls going. Times are in ms, and `start` and `end` compare across processes. */
export async function drive(context, inFlight, seconds) {
  const { cache, keys, valueAt, plan, kind } = context
  const latencies = []
  const start = performance.now()
  const deadline = start + seconds * 1000
  let position = context.position
  // No timer ends the run: a client that answers from memory may never yield to one.
  let running = true

  async function lane() {
    while (running) {
      const turn = position++
      const call = plan[turn % plan.length]
      const index = call >> 1
      const sampled = turn % SAMPLE_EVERY === 0
      const before = sampled ? performance.now() : 0
      if (call & 1) {
        const stored = await cache.set(keys[index], kind.revise(valueAt(index), turn))
        if (!stored) throw new Error(`Writing ${keys[index]} gave ${stored}.`)
      } else {
        const value = await cache.get(keys[index])
        if (!kind.isRight(index, value)) throw wrongRead(keys[index], value)
      }
      if (sampled) {
        const now = performance.now()
        latencies.push(now - before)
        if (now >= deadline) running = false
      }
    }
  }

  await Promise.all(Array.from({ length: inFlight }, lane)).finally(() => (running = false))
  const calls = position - context.position
  context.position = position
  const { timeOrigin } = performance
  return { calls, start: timeOrigin + start, end: timeOrigin + performance.now(), latencies }
}
