/** Generated calls, made on a SharedCache and on lru-cache 11, in a process with a frozen clock. */
import { deepStrictEqual } from 'node:assert'
import fc from 'fast-check'
import { SharedCache } from 'hivecache'
import { LRUCache } from 'lru-cache'

const { constant, constantFrom, oneof, tuple } = fc
const some = (fields) => fc.record(fields, { requiredKeys: [], noNullPrototype: true })
const flags = (names) => Object.fromEntries(names.split(' ').map((name) => [name, fc.boolean()]))
const call = (names, ...args) => tuple(constantFrom(...names.split(' ')), ...args)

const key = constantFrom('a', 'b', 'c', 'd', 1, '1')
const value = constantFrom('x', 'yy', 'zzz', 'wwwwww', 0, 7, false)
const ttl = constantFrom(0, 10, 25)
const ON_FAILURE = 'noDeleteOnFetchRejection allowStaleOnFetchRejection'

const settings = some({
  max: constantFrom(1, 3, 5),
  maxSize: constantFrom(5, 9),
  maxEntrySize: constantFrom(2, 5),
  ttl,
  ...flags(
    'allowStale noDeleteOnStaleGet updateAgeOnGet updateAgeOnHas noUpdateTTL noDisposeOnSet',
  ),
})

const plainStep = oneof(
  { weight: 6, arbitrary: call('set', key, value, some({ ttl, ...flags('noUpdateTTL') })) },
  { weight: 2, arbitrary: call('advance', constantFrom(5, 10, 11, 30)) },
  {
    weight: 3,
    arbitrary: call('get', key, some(flags('allowStale noDeleteOnStaleGet updateAgeOnGet'))),
  },
  call('peek', key, some(flags('allowStale'))),
  call('has', key, some(flags('updateAgeOnHas'))),
  { weight: 2, arbitrary: call('get delete getRemainingTTL info', key) },
  call('keys rkeys values rvalues entries rentries size calculatedSize dump'),
  oneof(call('purgeStale pop clear'), call('set', key, constant(undefined), constant({}))),
  call('find', value),
)

const fetchStep = call(
  'fetch',
  key,
  some({ ttl, ...flags(`allowStale forceRefresh updateAgeOnGet ${ON_FAILURE}`) }),
  fc.record({ value: oneof(value, constantFrom('throws', undefined)), ttl: fc.option(ttl) }),
)

async function loader(key, stale, { options, context }) {
  if (context.value === 'throws') throw new Error(`failed with ${stale}`)
  if (context.ttl !== null) options.ttl = context.ttl
  return context.value
}

// prettier-ignore
const STATUS = [
  'op', 'key', 'get', 'has', 'peek', 'set', 'fetch', 'ttl', 'remainingTTL', 'entrySize', 'totalCalculatedSize', 'oldValue',
  'maxEntrySizeExceeded', 'returnedStale', 'forceRefresh', 'fetchDispatched', 'fetchResolved', 'fetchRejected', 'fetchUpdated',
]
/** lru-cache also reports on the placeholder that it stores while it loads. */
const FETCH_STATUS = STATUS.filter((name) =>
  /^(op|key|fetch|returnedStale|forceRefresh)/.test(name),
)

/** Until an entry has had a TTL, lru-cache leaves the times out, and after that it gives some to all. */
const timesOf = ({ ttl, start, ...entry }) => (ttl ? { ...entry, ttl, start } : entry)

async function perform(cache, [name, ...args], withStatus) {
  const isLru = cache instanceof LRUCache
  const status = withStatus ? {} : undefined
  if (name === 'fetch') args = [args[0], { ...args[1], context: args[2] }]
  if (typeof args.at(-1) === 'object') args = [...args.slice(0, -1), { ...args.at(-1), status }]
  if (name === 'find') {
    const [wanted] = args
    args = [(value) => value === wanted]
  }
  let result
  try {
    result = await (typeof cache[name] === 'function' ? cache[name](...args) : cache[name])
  } catch (error) {
    result = error.message
  }
  // For loads in the background, and for events.
  for (let i = 0; i < 2; i++) await Promise.resolve(isLru || cache.size()).then(nextTurn)

  if (name === 'set') result = undefined
  if (name === 'dump') result = result.map(([key, entry]) => [key, timesOf(entry)])
  if (isLru && result?.next) result = [...result]
  // lru-cache sets it when a forced refresh fails in the background, long after the call.
  if (status?.forceRefresh) delete status.returnedStale
  const fields = name === 'fetch' ? FETCH_STATUS : STATUS
  const known = fields.filter((field) => status?.[field] !== undefined)
  return { result, status: known.map((field) => [field, status[field]]) }
}

const nextTurn = () => new Promise(setImmediate)

export async function compare(advance, { numRuns, fetches, options: ours }) {
  let runs = 0
  const step = fetches ? oneof(plainStep, fetchStep) : plainStep
  const steps = fc.array(tuple(step, fc.boolean()), { minLength: 10, maxLength: 50 })
  const property = fc.asyncProperty(settings, steps, async (given, steps) => {
    // lru-cache gives a load a place of its own, which evicts. See docs/migrating.md.
    const { maxSize, maxEntrySize, max, ...rest } = given
    const bounds = fetches ? { max: 10 } : { max: max ?? 10, maxSize, maxEntrySize }
    const sized = bounds.maxSize || bounds.maxEntrySize
    const logs = [[], []]
    const options = (log) => ({
      ...rest,
      ...bounds,
      sizeCalculation: sized && ((value) => String(value).length),
      fetchMethod: loader,
      dispose: (...args) => log.push(args),
    })
    const lru = new LRUCache({ ...options(logs[0]), ttlResolution: 0, perf: performance })
    const namespace = `${fetches} ${runs++}`
    const cache = new SharedCache({ ...options(logs[1]), ...ours, namespace, timeout: 20_000 })
    try {
      for (const [step, withStatus] of [...steps, [['dump']]]) {
        if (step[0] === 'advance') await advance(step[1])
        if (step[0] === 'advance' || (step[0] === 'calculatedSize' && !sized)) continue
        const expected = await perform(lru, step, withStatus)
        deepStrictEqual(await perform(cache, step, withStatus), expected)
        const [theirs, mine] = logs.map((log) => log.splice(0).map(String).sort())
        deepStrictEqual(mine, theirs)
      }
    } finally {
      await cache.destroy()
    }
  })
  await fc.assert(property, { seed: 11, numRuns, includeErrorInReport: true })
}
