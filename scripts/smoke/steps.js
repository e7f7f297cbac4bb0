/** The programs of the smoke test. `steps.js STEP [NAME [PID]]` runs one, and exits with 0 if it holds. */
import assert from 'node:assert/strict'
import cluster from 'node:cluster'
import { once } from 'node:events'
import { existsSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { Worker } from 'node:worker_threads'
import { SharedCache } from '../../dist/esm/index.js'
import { CLASSES, samples, STORED_ON_BUN } from './samples.js'

const [step, name, ownerPid] = process.argv.slice(2)
const { bun, deno } = process.versions
const WRITES = 200
const VERSIONS = 2000
const versioned = (version) => `${version},`.repeat(1 + (version % 500))
const LARGE = '0123456'.repeat(2 ** 20)

// No step gives cause for a warning.
process.on('warning', (warning) => {
  if (/^(HIVECACHE|ERR_CACHE)_/.test(warning.code)) throw warning
})

const cache = await SharedCache.open({
  name,
  autostart: step === 'start',
  classes: CLASSES,
  failsafe: 'reject',
  timeout: 60_000,
  connectTimeout: 60_000,
})

async function printPath() {
  const { sharedMemory, sharedMemoryReason, nearHits } = (await cache.stats()).client
  assert.equal(nearHits > 0, sharedMemory)
  console.log(sharedMemory ? 'shared memory' : `socket: ${sharedMemoryReason}`)
}

const STEPS = {
  async write() {
    for (const [key, value] of Object.entries(samples())) await cache.set(key, value)
  },

  async read() {
    // Later reads may come from a near copy.
    for (let i = 0; i < 3; i++) {
      for (const [key, value] of Object.entries(samples()))
        assert.deepEqual(await cache.get(key), value)
    }
    const { ring, first, again } = await cache.get('references')
    assert.ok(ring.members.has(ring) && first === again)
    assert.deepEqual((await cache.get('error')).cause, { at: new Date(2) })
    for (const view of await cache.get('views'))
      assert.equal(view.buffer.byteLength, view.byteLength)
    if (name) await printPath()
  },

  async local() {
    assert.equal(cache.mode, 'local')
    await STEPS.write()
    await STEPS.read()
    for (const refused of [{ run() {} }, [Promise.resolve()], new WeakMap()]) {
      await assert.rejects(cache.set('k', refused), { code: 'ERR_CACHE_INVALID_VALUE' })
    }
    // A cycle is found through AsyncLocalStorage, which is switched off after each round.
    for (const key of ['first', 'second']) {
      const loader = () => sleep(1).then(() => cache.fetch(key, () => 1))
      await assert.rejects(cache.fetch(key, loader), { code: 'ERR_CACHE_LOAD_CYCLE' })
    }
    const outer = () => sleep(1).then(() => cache.fetch('inner', () => 7))
    assert.deepEqual(
      await Promise.all([cache.fetch('outer', outer), cache.fetch('outer', outer)]),
      [7, 7],
    )
  },

  async cluster() {
    if (cluster.isWorker) {
      assert.equal(cache.mode, 'cluster')
      await STEPS.read()
      await STEPS.count()
      return cluster.worker.disconnect()
    }
    await STEPS.write()
    const exits = await Promise.all(
      [cluster.fork(), cluster.fork()].map((worker) => once(worker, 'exit')),
    )
    assert.deepEqual(
      exits.map(([code]) => code),
      [0, 0],
    )
    assert.equal(await cache.get('n'), 2 * WRITES)
  },

  async thread() {
    await once(new Worker(import.meta.filename, { argv: ['count'] }), 'exit')
    assert.equal(await cache.get('n'), WRITES)
  },

  count: () => Promise.all(Array.from({ length: WRITES }, () => cache.incr('n'))),

  /** Writes values of changing length, each of which can be checked alone, while `watch` reads them. */
  async overwrite() {
    while (!(await cache.has('watching'))) await sleep(10)
    for (let version = 1; version <= VERSIONS; version++) await cache.set('hot', versioned(version))
  },

  async watch() {
    await cache.set('hot', versioned(0))
    await cache.set('watching', true)
    for (let latest = 0; latest < VERSIONS;) {
      const text = await cache.get('hot')
      const version = parseInt(text)
      assert.ok(version >= latest && text === versioned(version), `stale or torn after ${latest}`)
      latest = version
    }
    await printPath()
  },

  /** Kills the owner, and reads before the event loop can report the closed socket. */
  async outlive() {
    await cache.set('k', 'old')
    assert.equal(await cache.get('k'), 'old')
    await printPath()
    // Losing the owner is cause for a warning.
    process.removeAllListeners('warning')
    process.kill(Number(ownerPid), 'SIGKILL')
    while (existsSync(`/proc/${ownerPid}`));
    assert.equal(await Promise.race([cache.get('k').catch(() => {}), sleep(100)]), undefined)
    process.exit(0)
  },

  /** Exits with writes pending. */
  exit() {
    void STEPS.count()
    process.exit(0)
  },

  /** Exits in the middle of a write that the socket cannot take at once, with another behind it. */
  async exitMidWrite() {
    void cache.set('large', LARGE)
    await new Promise(setImmediate)
    void cache.set('last', true)
    process.exit(0)
  },

  async readAfterExit() {
    const [large, last] = await cache.getMany(['large', 'last'])
    // Deno and Windows deliver only what the system takes at once. No write may arrive damaged.
    const mayBeLost = deno || process.platform === 'win32'
    assert.ok(
      (large === LARGE && last) || (mayBeLost && !last && [LARGE, undefined].includes(large)),
    )
  },

  /** The only step that may start a daemon. */
  start: () => STEPS.write(),

  async readStoredOnBun() {
    for (const [key, [, value]] of STORED_ON_BUN.entries()) {
      if (bun) assert.deepEqual(await cache.get(key), value)
      else
        await assert.rejects(cache.get(key), {
          code: 'ERR_CACHE_DECODE',
          message: /only Bun reads/,
        })
    }
  },
}

await STEPS[step]()
