/** The owner's resident memory: for an entry, at its largest, and when it should be given back. */
import { readFileSync, statSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { withCluster } from '../cluster.js'
import { PEERS } from '../peers.js'
import { figure, printTable, verdict } from '../report.js'
import { memoryFiles } from '../resident.js'
import { inParallel, seeded } from '../traffic.js'

const HERE = import.meta.url
const RESIDENT = import.meta.resolve('../resident.js')
const MiB = 2 ** 20
const VALUE_BYTES = 100
const TTL = 3_600_000
const TARGET = { entries: 1_000_000, bytes: 200 }
const SHIFT = { maxSize: 256 * MiB, sizes: [100, 1000, 10_000, 200_000, 1_000_000, 100] }

const textOf = (index, bytes) => String(index).padEnd(bytes, 'x')

export async function run({ peers, entries }) {
  const results = { entries, peers: await perEntry(peers, entries) }
  if (!peers.includes('hivecache')) return results
  return {
    ...results,
    capacity: await capacity(),
    shift: await shift(),
    crowd: process.platform === 'linux' ? await crowd() : undefined,
    givenBack: await givenBack(entries),
    namespaces: await namespaces(),
  }
}

/** Calls `use(worker, growth, owner)`. `growth()` is what the owner's resident memory has gained. */
function withOwner(setup, use) {
  return withCluster(
    { peer: 'hivecache', workers: 1, ...setup },
    async ({ owner, workers: [worker] }) => {
      const usage = () =>
        PEERS[setup.peer]?.needsRedis
          ? worker.run(HERE, 'redisResident')
          : owner.run(RESIDENT, 'resident')
      const before = await usage()
      return use(worker, async () => (await usage()) - before, owner)
    },
  )
}

async function perEntry(peers, entries) {
  console.log(`\nmemory: ${figure(entries)} values of ${VALUE_BYTES} bytes, with TTLs`)
  const results = {}
  // The two Redis set-ups differ only in the client, and LMDB has no TTLs.
  for (const peer of peers.filter((peer) => peer !== 'redis-csc' && peer !== 'lmdb')) {
    results[peer] = await withOwner(
      { peer, settings: { max: entries, ttl: TTL } },
      async (worker, growth) => {
        await worker.run(HERE, 'fill', entries, VALUE_BYTES)
        return (await growth()) / entries
      },
    )
  }
  printTable([
    ['', 'resident bytes an entry'],
    ...Object.entries(results).map(([peer, bytes]) => [peer, figure(bytes)]),
  ])
  if (results.hivecache && entries === TARGET.entries) {
    console.log(`  hivecache ${verdict(TARGET.bytes, results.hivecache <= TARGET.bytes)}`)
  }
  return results
}

function capacity() {
  const [entries, bytes] = [2 ** 21, 1024]
  return withOwner({ heap: 96, settings: { max: entries } }, async (worker, growth) => {
    await worker.run(HERE, 'fill', entries, bytes)
    const resident = await growth()
    console.log(
      `\nmemory: an owner with a heap of 96 MB holds 2 GiB of values in ${figure(resident / MiB)} MiB`,
    )
    return resident
  })
}

function shift() {
  const { maxSize, sizes } = SHIFT
  return withOwner({ settings: { options: { maxSize } } }, async (worker, growth) => {
    let most = 0
    for (const bytes of sizes) {
      // Twice the bound for each size, with a look at the memory after each quarter of the bound.
      for (let part = 0; part < 8; part++) {
        await worker.run(HERE, 'churn', Math.ceil(maxSize / 4 / (bytes + 90)), bytes)
        most = Math.max(most, await growth())
      }
    }
    const ratio = most / maxSize
    console.log(
      `memory: while sizes shift under a full maxSize, at most ${figure(ratio, 2)} × that ${verdict(1.5, ratio <= 1.5)}`,
    )
    return ratio
  })
}

/** Eight writers replace a full store's counters with large values. */
function crowd() {
  const maxSize = 64 * MiB
  const setup = { peer: 'hivecache', workers: 8, settings: { options: { maxSize } } }
  return withCluster(setup, async ({ owner, workers, all }) => {
    await workers[0].run(HERE, 'count', maxSize / 80)
    const file = await owner.run(HERE, 'memoryFile')
    let most = 0
    const watch = setInterval(() => (most = Math.max(most, 512 * statSync(file).blocks)), 1)
    await all(HERE, 'writeLarge').finally(() => clearInterval(watch))
    const ratio = most / maxSize
    console.log(
      `memory: while eight writers replace counters with values of 1 MB, the store takes at most ${figure(ratio, 2)} × maxSize ${verdict(1.5, ratio <= 1.5)}`,
    )
    return ratio
  })
}

export const memoryFile = () => memoryFiles()[0].replace('self', process.pid)

export const count = ({ cache }, entries) => inParallel(entries, 256, (i) => cache.incr(`key:${i}`))

export const writeLarge = ({ cache, index }) =>
  inParallel(40, 1, (i) => cache.setText(`large ${index} ${i}`, textOf(i, 1_000_000)))

async function givenBack(entries) {
  const results = {}
  for (const how of Object.keys(EMPTYINGS)) {
    results[how] = await withOwner({ settings: { max: entries } }, async (worker, growth) => {
      await worker.run(HERE, 'fill', entries, VALUE_BYTES)
      const full = await growth()
      await worker.run(HERE, 'empty', how)
      await sleep(2000)
      return 1 - (await growth()) / full
    })
  }
  const shares = Object.entries(results).map(([how, share]) => `${how} ${figure(100 * share)}%`)
  console.log(`memory: given back after 2 s: ${shares.join(', ')}`)
  return results
}

function namespaces() {
  const count = 9999
  return withOwner({}, async (worker, growth) => {
    const handles = await worker.run(HERE, 'openMany', count)
    const bytes = (await growth()) / count
    console.log(
      `memory: each of 10,000 namespaces with one entry takes ${figure(bytes)} bytes; ` +
        `their client has ${handles.mappings} mapping and ${handles.descriptors} descriptor`,
    )
    return { bytes, ...handles }
  })
}

export async function fill({ cache }, entries, bytes) {
  await inParallel(entries, 256, (index) => cache.setText(`key:${index}`, textOf(index, bytes)))
  const size = await cache.size()
  if (size !== entries) throw new Error(`The cache holds ${size} of ${entries} entries.`)
  for (const index of [0, entries - 1]) {
    if ((await cache.getText(`key:${index}`)) !== textOf(index, bytes))
      throw new Error(`Reading key:${index} was wrong.`)
  }
}

/** Writes new keys. Reads keep some older entries alive, scattered among those that are evicted. */
export function churn(context, count, bytes) {
  const { cache } = context
  const random = (context.random ??= seeded(1))
  context.next ??= 0
  return inParallel(count, bytes > 10_000 ? 8 : 256, () => {
    void cache.get(`key:${Math.floor((random() * context.next) / 32) * 32}`)
    return cache.set(`key:${context.next}`, textOf(context.next++, bytes))
  })
}

const EMPTYINGS = {
  clear: (cache) => cache.clear(),
  destroy: (cache) => cache.destroy(),
  shrink: (cache) => cache.configure({ max: 1000 }),
}

export async function empty(_, how) {
  const { SharedCache } = await import('hivecache')
  await EMPTYINGS[how](new SharedCache({ timeout: 30_000, failsafe: 'reject' }))
}

export async function openMany(context, count) {
  const { SharedCache } = await import('hivecache')
  const options = { timeout: 30_000, failsafe: 'reject' }
  context.many = Array.from(
    { length: count },
    (_, i) => new SharedCache({ ...options, namespace: `${i}` }),
  )
  await inParallel(count, 64, (i) => context.many[i].set('key', textOf(i, VALUE_BYTES)))
  const descriptors = memoryFiles().length
  const mappings =
    descriptors && readFileSync('/proc/self/maps', 'utf8').split('memfd:hivecache').length - 1
  return { descriptors, mappings }
}

export async function redisResident({ cache }) {
  return Number(/^used_memory_rss:(\d+)/m.exec(await cache.info('memory'))[1])
}
