/** Replays a file of keys through real workers: a get, and a set on a miss. */
import { readFileSync } from 'node:fs'
import { basename, resolve } from 'node:path'
import { LRUCache } from 'lru-cache'
import { withCluster } from '../cluster.js'
import { figure, printTable } from '../report.js'

const HERE = import.meta.url

/** `parts` is the count of LRUs whose hits it must equal exactly. */
const SETUPS = {
  'shared, one worker': { workers: 1, parts: 1 },
  'shared, one client of a daemon': { workers: 1, parts: 1, peer: 'daemon' },
  'shared, four workers, near: false': { workers: 4, parts: 1, options: { near: false } },
  'shared, four workers': { workers: 4 },
  'shared, four workers, s3-fifo': { workers: 4, options: { policy: 's3-fifo' } },
  'private, four workers': { workers: 4, parts: 4, options: { mode: 'local' } },
}

function keysIn(file) {
  const bytes = readFileSync(file)
  const text = bytes.toString(bytes[0] === 0xff && bytes[1] === 0xfe ? 'utf16le' : 'utf8')
  const keys = text
    .split(/[\r\n]/)
    .map((line) => line.trim())
    .filter(Boolean)
  if (keys.length === 0) throw new Error(`${file} has no keys.`)
  if (text.includes('\0')) throw new Error(`${file} is not UTF-8 or UTF-16LE text.`)
  return keys
}

export async function request({ cache }, keys) {
  let hits = 0
  for (const key of keys) {
    const value = await cache.get(key)
    if (value === undefined) await cache.set(key, key)
    else if (value === key) hits++
    else throw new Error(`Reading ${key} gave ${value}.`)
  }
  return hits
}

export const nearHits = async ({ cache }) => (await cache.stats()).client.nearHits

/** In the primary, which hands the requests to its workers in rotation. */
export async function replay({ workers }, file) {
  const keys = keysIn(file)
  if (workers.length === 1) return workers[0].run(HERE, 'request', keys)
  let hits = 0
  for (const [i, key] of keys.entries())
    hits += await workers[i % workers.length].run(HERE, 'request', [key])
  return hits
}

function expectedHits(keys, max, parts) {
  const caches = Array.from({ length: parts }, () => new LRUCache({ max }))
  return keys.filter(
    (key, i) => caches[i % parts].get(key) ?? void caches[i % parts].set(key, true),
  ).length
}

export function traceOf(path) {
  if (!path) throw new Error('This section needs --trace FILE.')
  const file = resolve(process.env.INIT_CWD ?? '', path)
  return { file, keys: keysIn(file) }
}

export async function run({ trace, capacity }) {
  const { file, keys } = traceOf(trace)
  const results = []
  for (const total of capacity) {
    console.log(
      `\ntrace: ${basename(file)}, ${figure(keys.length)} requests, ${figure(total)} entries`,
    )
    const rows = []
    for (const [name, { workers, parts, options, peer = 'hivecache' }] of Object.entries(SETUPS)) {
      const max = Math.ceil(total / (parts ?? 1))
      const setup = { peer, workers, settings: { max, options } }
      const [hits, nearHits] = await withCluster(setup, async ({ owner, all }) => [
        await owner.run(HERE, 'replay', file),
        (await all(HERE, 'nearHits')).reduce((sum, count) => sum + count),
      ])
      const expected = parts && expectedHits(keys, max, parts)
      if (parts && hits !== expected)
        throw new Error(`${name}: ${hits} hits, where lru-cache has ${expected}.`)
      rows.push([
        name,
        figure(hits),
        `${figure((100 * hits) / keys.length, 1)}%`,
        parts ? figure(expected) : '-',
        figure(nearHits),
      ])
      results.push({ capacity: total, name, hits, nearHits })
    }
    printTable([['', 'hits', 'hit rate', 'lru-cache', 'near hits'], ...rows])
  }
  return results
}
