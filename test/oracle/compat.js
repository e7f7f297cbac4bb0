/** Generated calls, made on hivecache/compat and on the real 1.7.4, in a process with a frozen clock. */
import { deepStrictEqual } from 'node:assert'
import fc from 'fast-check'
import Ours from 'hivecache/compat'
import Theirs from 'lru-cache-for-clusters-as-promised'

const { constant, constantFrom, oneof, tuple } = fc
const key = oneof(
  { weight: 8, arbitrary: constantFrom('a', 'b', 'c', 1, '1') },
  constantFrom(null, undefined, true, '', NaN, '\0', '\0null'),
)
// prettier-ignore
const value = constantFrom(
  'text', '', '5', 0, 7, -0, 1.5, NaN, true, null, undefined, [1, undefined], { at: new Date(0), gone: undefined }, new Date(5),
)
const maxAge = constantFrom(undefined, undefined, 0, null, 10, 25, '10')
const amount = constantFrom(undefined, 0, 2, -1.5, '3', 'x', null)
const keys = oneof(fc.array(key, { maxLength: 4 }), constantFrom(undefined, 'a', {}))
const pairs = (value) =>
  fc.dictionary(constantFrom('a', 'b', '1'), value, { maxKeys: 3, noNullPrototype: true })
const call = (names, ...args) => tuple(constantFrom(...names.split(' ')), ...args)

// What docs/migrating.md lists as a difference is left out: falsy arguments of the setters, a change
// of maxAge under entries that have none, mGetObjects of missing keys, and a bad maxAge in
// mSet, which ends 1.7.4's primary.
const step = oneof(
  { weight: 5, arbitrary: call('set setObject', key, value, maxAge) },
  { weight: 5, arbitrary: call('get getObject peek has del', key) },
  { weight: 2, arbitrary: call('advance', constantFrom(5, 10, 11, 30)) },
  call('incr decr', key, amount),
  call('mGet mDel', keys),
  call(
    'mSet mSetObjects',
    pairs(value),
    maxAge.filter((age) => age !== '10'),
  ),
  call('mSet', constantFrom(null, 'text', 5)),
  call('keys values dump length itemCount prune max maxAge stale allowStale'),
  call('max', constantFrom(1, 2, 5)),
  call('execute', constantFrom('keys', 'prune', 'pop', 'itemCount', 'unknown')),
  call('execute', constantFrom('get', 'peek', 'del', 'incr'), key),
  oneof(call('reset reload'), call('allowStale stale', constant(true))),
)

const options = fc.record(
  { max: constantFrom(0, 2, 4), maxAge: constantFrom(0, 20), stale: fc.boolean() },
  { requiredKeys: [] },
)

const settle = (promise) =>
  promise.then(
    (value) => ({ value }),
    (error) => ({ error: error.message }),
  )

async function perform(cache, [name, ...args]) {
  if (name === 'reload') return cache.execute('load', await cache.dump())
  const result = await cache[name](...args)
  if (args[0] !== 'pop' || !result) return result
  return [result.key, result.value]
}

export async function compare(advance, numRuns) {
  let runs = 0
  const steps = fc.array(step, { minLength: 10, maxLength: 40 })
  const property = fc.asyncProperty(options, steps, async (options, steps) => {
    const given = { ...options, namespace: `run ${runs++}`, timeout: 20_000 }
    const [ours, theirs] = [new Ours(given), new Theirs(given)]
    for (const step of [...steps, ['keys'], ['dump']]) {
      if (step[0] === 'advance') await advance(step[1])
      else deepStrictEqual(await settle(perform(ours, step)), await settle(perform(theirs, step)))
    }
  })
  await fc.assert(property, { seed: 174, numRuns, includeErrorInReport: true })
}
