/** A client's mixed traffic. What it did goes to a file, which outlives the process. */
import { openSync, writeSync } from 'node:fs'
import { SharedCache } from 'hivecache'
import { clientOf } from '../../dist/esm/worker/client-of.js'
import { machineTime as now, range, seeded, sleep } from '../../test/support/tools.js'

const KEYS = range(8, (i) => `key ${i}`)
const LANES = 5
const tagOf = (key) => `tag ${KEYS.indexOf(key) % 2}`

const MAX_SIZE = 8 * 2 ** 20
const OPTIONS = { name: 'chaos', autostart: false, failsafe: 'reject', loadTimeout: 500 }
const BOUNDED = { ...OPTIONS, namespace: 'bounded', maxSize: MAX_SIZE }
const EXPECTED = /^ERR_CACHE_(TIMEOUT|UNAVAILABLE|ABORTED|LOAD_TIMEOUT)$/

/** One in twenty is large, so that its frame comes in pieces, and half of those have segments of their own. */
const repeatsOf = (id) => (id % 40 === 0 ? 60_000 : id % 20 === 0 ? 20_000 : 3)
const valueOf = (key, id) => ({ key, id, body: `${id};`.repeat(repeatsOf(id)) })

function idOf(key, value) {
  if (value === undefined) return undefined
  return value.key === key && value.body === valueOf(key, value.id).body ? value.id : 'damaged'
}

export async function startTraffic(state, number, seed, file) {
  const cache = new SharedCache(BOUNDED)
  // An eviction would look like a lost increment.
  const counters = new SharedCache(OPTIONS)
  const random = seeded(seed + number)
  const fd = openSync(file, 'w')
  const log = (record) => writeSync(fd, `${JSON.stringify(record)}\n`)
  let last = number * 1e9
  let unconfirmed = 0
  let count

  /** It is logged before it is sent, as the process may not live to see its end. */
  async function write(keys, id, send) {
    const start = now()
    if (id) log({ op: 'offer', key: keys[0], id, start })
    await send()
    for (const key of keys) log({ op: 'write', key, id, start, end: now() })
  }

  async function read(key, send) {
    const start = now()
    const id = idOf(key, await send())
    if (id !== undefined) log({ op: 'read', key, id, start, end: now() })
  }

  async function load(key) {
    const id = ++last
    log({ op: 'load', key, id, start: now() })
    state.onLoad?.()
    return sleep(random.int(10), valueOf(key, id))
  }

  /** Between two answers of one owner, so that the counts are known to be that owner's. */
  async function increment() {
    // A store's generation starts with a random id. A pid would not do: a long run sees each one again.
    const owner = () =>
      clientOf(counters)
        .callOrThrow('hold', [0, [], 'watch', 0])
        .then(([, , generation]) => generation.split('.')[0])
    const start = now()
    unconfirmed++
    const calls = [owner(), counters.incr(`own ${number}`), counters.incr('shared'), owner()]
    await Promise.allSettled(calls)
    const [id, own, shared, idAfter] = await Promise.all(calls)
    if (id !== idAfter) return
    const step = count?.owner === id ? own - count.own : undefined
    log({ op: 'count', owner: id, shared, step, unconfirmed, start, end: now() })
    count = { owner: id, own }
    unconfirmed = 0
  }

  /** Keeps the store full of other entries, so that deletions take many slices and large values evict. */
  async function churn() {
    const group = `ballast ${random.int(40)}:`
    const page = () => range(500, (i) => [`${group}${last} ${i}`, 'x'.repeat(100)])
    const dice = random()
    if (dice < 0.7) await cache.setMany(page(), { tags: [group], ttl: 1 + random.int(60_000) })
    else if (dice < 0.8) await cache.set(group, 'x'.repeat(random.int(MAX_SIZE / 4)))
    else if (dice < 0.9) await cache.deleteByTag(group)
    else
      await Promise.all([cache.purgeStale(), ...range(8, (i) => cache.deleteByPrefix(group + i))])
    const { storeBytes, namespaces } = await clientOf(cache).callOrThrow('overview', [])
    const size = namespaces.find(({ name }) => name === BOUNDED.namespace)?.calculatedSize ?? 0
    log({ op: 'usage', storeBytes, size, maxSize: MAX_SIZE })
    await sleep(50)
  }

  const set = (key, id) => cache.set(key, valueOf(key, id), { tags: [tagOf(key), `id ${id}`] })
  const withTag = (tag) => KEYS.filter((key) => tagOf(key) === tag)
  const CALLS = [
    [0.55, (key) => read(key, () => cache.get(key))],
    [0.75, (key) => read(key, () => cache.fetch(key, load, { tags: [tagOf(key)] }))],
    [0.9, (key, id = ++last) => write([key], id, () => set(key, id))],
    [0.98, (key) => write([key], undefined, () => cache.delete(key))],
    [
      0.997,
      (key, tag = tagOf(key)) => write(withTag(tag), undefined, () => cache.deleteByTag(tag)),
    ],
    [1, () => write(KEYS, undefined, () => cache.deleteByPrefix('key '))],
  ]
  const mixed = (dice = random()) => CALLS.find(([share]) => dice < share)[1](random.pick(KEYS))

  /** The calls that have succeeded in each lane. A promise that never settles stops its lane. */
  state.progress = range(LANES, () => 0)
  state.nearHits = async () => (await cache.stats()).client.nearHits
  for (const lane of range(LANES)) {
    void (async () => {
      for (; ; await sleep(2)) {
        try {
          await (lane === 0 ? increment() : lane === 1 ? churn() : mixed())
          state.progress[lane]++
        } catch (error) {
          if (!EXPECTED.test(error.code)) log({ op: 'error', message: error.stack })
        }
      }
    })()
  }
}

/** Writes without awaiting until it is refused, and resolves when every call has settled. */
export async function flood(valueLength) {
  const cache = await SharedCache.open({ ...BOUNDED, timeout: 1000 })
  const calls = []
  let isRefused = false
  const fail = (error) => {
    if (error.code === 'ERR_CACHE_OVERLOADED') isRefused = true
    else if (!EXPECTED.test(error.code)) throw error
  }
  for (let i = 0; !isRefused; i++) {
    calls.push(cache.set(`flood ${i}`, Buffer.alloc(valueLength)).catch(fail))
    await undefined
  }
  await Promise.all(calls)
}
