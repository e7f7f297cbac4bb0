import { once } from 'node:events'
import { createServer } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'
import { inspect } from 'node:util'
import { expect } from 'chai'

export { sleep }

/** A promise with its `open` and `fail`. */
export function gate() {
  let ends
  const promise = new Promise((open, fail) => (ends = { open, fail }))
  return Object.assign(promise, ends)
}

/** For what no message announces. Resolves to the first truthy result. */
export async function until(check, ms = 15_000) {
  for (const end = process.uptime() + ms / 1000; process.uptime() < end;) {
    const result = await check()
    if (result) return result
    await sleep(10)
  }
  throw new Error(`Still not so after ${ms} ms: ${check}`)
}

/** Resolves to the error. `code` may be a pattern for the message instead. */
export async function rejects(promise, code, pattern) {
  const error = await promise.then(
    (value) => expect.fail(`expected a rejection, and got ${inspect(value)}`),
    (error) => error,
  )
  if (code instanceof RegExp) pattern = code
  else if (code) expect(error.code, error.stack).to.equal(code)
  if (pattern) expect(error.message).to.match(pattern)
  return error
}

export const range = (length, item = (i) => i) => Array.from({ length }, (_, i) => item(i))

/** A seeded generator of numbers in [0, 1), with `int(n)` and `pick(items)`. */
export function seeded(seed) {
  let state = seed
  const random = () => {
    state = (state + 0x9e3779b9) | 0
    let word = Math.imul(state ^ (state >>> 16), 0x21f0aaad)
    word = Math.imul(word ^ (word >>> 15), 0x735a2d97)
    return ((word ^ (word >>> 15)) >>> 0) / 2 ** 32
  }
  random.int = (bound) => Math.floor(random() * bound)
  random.pick = (items) => items[random.int(items.length)]
  return random
}

/** The probes are open together, so that no two get the same port. */
export async function freePorts(count) {
  const servers = range(count, () => createServer().listen(0, '127.0.0.1'))
  await Promise.all(servers.map((server) => once(server, 'listening')))
  const ports = servers.map((server) => server.address().port)
  await Promise.all(servers.map((server) => once(server.close(), 'close')))
  return ports
}

/** In µs, and the same in every process. */
export const machineTime = () => Number(process.hrtime.bigint() / 1000n)

/** Holds the event loop. */
export const block = (ms) => void Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms)
