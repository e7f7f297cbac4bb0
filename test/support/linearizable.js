/**
 * Checks that a history could have happened one call at a time, each at some moment between its start
 * and its end. A call is `{ op, key, value, result, start, end }`. One with `maybe` got no answer,
 * and may or may not have been applied. `clear` concerns every key.
 */

/** The key's next value, and what the call must have returned. */
const MODEL = {
  get: (held) => [held, held],
  set: (held, value) => [value, true],
  setIfAbsent: (held, value) => [held ?? value, held === undefined],
  delete: (held) => [undefined, held !== undefined],
  take: (held) => [undefined, held],
  clear: () => [undefined, undefined],
}

/** Returns the first call that no order explains, if there is one. */
export function findViolation(history) {
  for (const key of new Set(history.map((call) => call.key))) {
    if (key === undefined) continue
    const violation = checkKey(history.filter((call) => call.key === key || call.op === 'clear'))
    if (violation) return violation
  }
  return undefined
}

/** Follows every possible state: the key's value, and which of the open calls have taken effect. */
function checkKey(calls) {
  const events = calls
    .flatMap((call) => [
      { call, time: call.start, ends: 0 },
      { call, time: call.end, ends: 1 },
    ])
    .sort((a, b) => a.time - b.time || a.ends - b.ends)
  const open = new Map()
  let states = [{ held: undefined, done: 0n }]

  for (const { call, ends } of events) {
    if (!ends) {
      let bit = 1n
      for (const used = new Set(open.values()); used.has(bit);) bit <<= 1n
      open.set(call, bit)
      continue
    }
    const bit = open.get(call)
    const next = new Map()
    for (const { held, done } of reachable(states, open, bit)) {
      if (done & bit || call.maybe) next.set(`${held} ${done & ~bit}`, { held, done: done & ~bit })
    }
    if (next.size === 0) return call
    open.delete(call)
    states = [...next.values()]
  }
  return undefined
}

function reachable(states, open, target) {
  const found = new Map()
  const visit = (held, done) => {
    // A read that fits now loses nothing by taking effect now.
    for (const [call, bit] of open) if (call.op === 'get' && call.result === held) done |= bit
    if (found.has(`${held} ${done}`)) return
    found.set(`${held} ${done}`, { held, done })
    if (done & target) return
    for (const [call, bit] of open) {
      const [next, result] = MODEL[call.op](held, call.value)
      if (!(done & bit) && (call.maybe || result === call.result)) visit(next, done | bit)
    }
  }
  for (const { held, done } of states) visit(held, done)
  return found.values()
}

/** Makes one random call, and adds it to the history when it has settled. */
export async function recordCall(cache, history, { random, now, keys, writes, nextValue }) {
  const op = random() < writes ? random.pick(WRITES) : 'get'
  const key = op === 'clear' ? undefined : random.pick(keys)
  const value = op.startsWith('set') ? nextValue() : undefined
  const call = { op, key, value, start: now() }
  try {
    call.result = await cache[op](key, value)
  } catch (error) {
    if (!error.outcome) throw error
    if (op === 'get' || error.outcome === 'not-sent') return
    call.maybe = true
  }
  history.push({ ...call, end: now() })
}

const WRITES = [...Array(12).fill('set'), 'setIfAbsent', 'setIfAbsent', 'delete', 'take', 'clear']
