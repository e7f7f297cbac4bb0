/** A client's mixed traffic. What it did goes to a file, which outlives the process. */
import { openSync, writeSync } from 'node:fs'
import { SharedCache } from 'hivecache'
import { clientOf } from '../../dist/esm/worker/client-of.js'
import { machineTime as now, range, seeded, sleep } from '../../test/support/tools.js'

const KEYS = range(8, (i) => `key ${i}`)
const LANES = 4

/** One in twenty is large, so that its frame comes in pieces. */
const valueOf = (key, id) => ({ key, id, body: `${id};`.repeat(id % 20 === 0 ? 20_000 : 3) })

function idOf(key, value) {
  if (value === undefined) return undefined
  return value.key === key && value.body === valueOf(key, value.id).body ? value.id : 'damaged'
}

export async function startTraffic(state, number, seed, file) {
  const cache = new SharedCache({
    name: 'chaos',
    autostart: false,
    failsafe: 'reject',
    loadTimeout: 500,
  })
  const random = seeded(seed + number)
  const fd = openSync(file, 'w')
  const log = (record) => writeSync(fd, `${JSON.stringify(record)}\n`)
  let last = number * 1e9
  let unconfirmed = 0
  let count

  /** It is logged before it is sent, as the process may not live to see its end. */
  async function write(key, id, send) {
    const start = now()
    if (id) log({ op: 'offer', key, id, start })
    await send()
    for (const each of key ? [key] : KEYS) log({ op: 'write', key: each, id, start, end: now() })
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
      clientOf(cache)
        .callOrThrow('hold', [0, [], 'watch', 0])
        .then(([, , generation]) => generation.split('.')[0])
    const start = now()
    unconfirmed++
    const calls = [owner(), cache.incr(`own ${number}`), cache.incr('shared'), owner()]
    await Promise.allSettled(calls)
    const [id, own, shared, idAfter] = await Promise.all(calls)
    if (id !== idAfter) return
    const step = count?.owner === id ? own - count.own : undefined
    log({ op: 'count', owner: id, shared, step, unconfirmed, start, end: now() })
    count = { owner: id, own }
    unconfirmed = 0
  }

  const CALLS = [
    [0.55, (key) => read(key, () => cache.get(key))],
    [0.75, (key) => read(key, () => cache.fetch(key, load))],
    [0.9, (key, id = ++last) => write(key, id, () => cache.set(key, valueOf(key, id)))],
    [0.995, (key) => write(key, undefined, () => cache.delete(key))],
    [1, () => write(undefined, undefined, () => cache.deleteByPrefix('key '))],
  ]
  const mixed = (dice = random()) => CALLS.find(([share]) => dice < share)[1](random.pick(KEYS))
  const EXPECTED = /^ERR_CACHE_(TIMEOUT|UNAVAILABLE|ABORTED|LOAD_TIMEOUT)$/

  /** The calls that have succeeded in each lane. A promise that never settles stops its lane. */
  state.progress = range(LANES, () => 0)
  state.nearHits = async () => (await cache.stats()).client.nearHits
  for (const lane of range(LANES)) {
    void (async () => {
      for (; ; await sleep(2)) {
        try {
          await (lane === 0 ? increment() : mixed())
          state.progress[lane]++
        } catch (error) {
          if (!EXPECTED.test(error.code)) log({ op: 'error', message: error.stack })
        }
      }
    })()
  }
}
