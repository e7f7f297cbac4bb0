import { existsSync, readdirSync } from 'node:fs'
import { expect } from 'chai'
import { useStage } from '../support/stage.js'
import { range, rejects, sleep, until } from '../support/tools.js'

describe('a cluster', () => {
  const stage = useStage()

  async function caches(count, options) {
    const { primary, workers } = await stage.cluster(count)
    return Promise.all([primary, ...workers].map((actor) => actor.cache(options)))
  }

  it('loses no count and no update among its processes', async () => {
    const all = await caches(3)
    const work = (cache, s) =>
      Promise.all(s.range(300, () => [cache.incr('n'), cache.update('u', (n = 0) => n + 1)]).flat())
    await Promise.all(all.map((cache) => cache.use(work)))
    expect(await all[1].getMany(['n', 'u'])).to.eql([1200, 1200])
  })

  it('restarts a counter at the end of its window, and loses no count across it', async () => {
    const [, ...workers] = await caches(2)
    const count = async (cache) => {
      const seen = []
      for (let restarts = 0; restarts < 2;) {
        const n = await cache.incr('n', 1, { ttl: 500 })
        if (n <= seen.at(-1)) restarts++
        seen.push(n)
      }
      return seen
    }
    const times = []
    for (const n of (await Promise.all(workers.map((cache) => cache.use(count)))).flat()) {
      times[n - 1] = (times[n - 1] ?? 0) + 1
    }
    // Each window counts 1, 2, 3 and so on, so no number comes more often than the one before it.
    expect(times[0]).to.be.within(2, 20)
    expect(Array.from(times).every((n, i) => n <= (times[i - 1] ?? n))).to.equal(true)
  })

  it('works when the worker comes two seconds before its owner', async () => {
    const primary = await stage.process()
    const cache = await (await primary.fork()).cache({ max: 5, timeout: 100 }, { open: false })
    const setting = cache.use((cache, s) =>
      Promise.all([cache.set('k', 1), s.until(() => cache.configure())]),
    )
    await sleep(2000)
    const own = await primary.cache()
    expect((await setting)[1].max).to.equal(5)
    expect(await own.get('k')).to.equal(1)
  })

  it('names the missing step when only the workers use the package', async () => {
    const worker = await (await stage.process()).fork()
    const options = { connectTimeout: 500, timeout: 100 }
    const advice = /Call serve\(\) or create a SharedCache in the primary/
    await rejects(worker.cache(options), 'ERR_CACHE_UNAVAILABLE', advice)
    const cache = await worker.cache(options, { open: false })
    expect([await cache.get('k'), await cache.get('k')]).to.eql([undefined, undefined])
    const warnings = await worker.warnings()
    expect(warnings).to.have.length(1)
    expect(warnings[0].message).to.match(advice)
  })

  for (const how of ['exit', 'disconnect']) {
    it(`carries on when four busy workers ${how} together`, async () => {
      const [owner, survivor, ...leaving] = await caches(5)
      const busy = (cache, s, how) => {
        for (let i = 0; i < 100; i++) cache.set(i, 'x'.repeat(50_000)).then(() => cache.get(i))
        setImmediate(() =>
          how === 'exit' ? process.exit() : s.require('cluster').worker.disconnect(),
        )
        s.control.unref()
      }
      for (const cache of leaving) void cache.use(busy, how)
      await Promise.all(leaving.map((cache) => cache.actor.ended))
      await survivor.set('k', 1)
      expect(await owner.get('k')).to.equal(1)
      expect(owner.actor.child.output).to.eql({ stdout: '', stderr: '' })
    })
  }

  for (const channel of ['its socket', 'the cluster channel']) {
    it(`leaves the application's messages alone on ${channel}`, async () => {
      const env = channel === 'its socket' ? {} : { HIVECACHE_DIR: `${stage.file('f', '')}/run` }
      const { primary, workers } = await stage.cluster(1, { env })
      await primary.run((s) => {
        s.heard = []
        s.require('cluster').on('message', (worker, message) => {
          s.heard.push(message)
          worker.send('reply')
        })
      })
      await workers[0].run((s) => void process.on('message', (m) => s.gate('heard').open(m)))
      await (await workers[0].cache()).set('k', 1)
      expect(await workers[0].run((s) => process.send('ours') && s.gate('heard'))).to.equal('reply')
      expect(await primary.run((s) => s.heard)).to.eql(['ours'])
    })
  }

  it("sends a worker's threads to the primary", async () => {
    const [owner, worker] = await caches(1)
    await (await (await worker.actor.thread()).cache()).set('k', 'from a thread')
    expect(await owner.get('k')).to.equal('from a thread')
  })

  it('shares with a thread that started before the first cache, and never calls serve', async () => {
    const main = await stage.process()
    const thread = await main.thread()
    await (await main.cache()).set('k', 1)
    // Fake time: the thread's short wait for an answer must outlast a stall of the machine.
    await thread.run(() => {
      const { wait } = Atomics
      Atomics.wait = (array, index, value, ms) => wait(array, index, value, ms * 80)
    })
    expect(await (await thread.cache()).get('k')).to.equal(1)
  })

  it('finds a primary whose runtime directory differs', async () => {
    const { primary } = await stage.cluster(0)
    const worker = await primary.fork({ HIVECACHE_DIR: stage.file('elsewhere') })
    await (await worker.cache()).set('k', 1)
    expect(await (await primary.cache()).get('k')).to.equal(1)
  })

  it('is found by a worker that is too busy to take an answer in time', async () => {
    const { primary } = await stage.cluster(0)
    const worker = await primary.fork({ HIVECACHE_DIR: stage.file('elsewhere') })
    await worker.run(
      (s) =>
        void setImmediate(function busy() {
          s.block(120)
          setImmediate(busy)
        }),
    )
    expect(await (await worker.cache()).set('k', 1)).to.equal(true)
  })

  it('uses the cluster channel for a worker under another user', async function () {
    if (process.getuid?.() !== 0) this.skip()
    const { primary, workers } = await stage.cluster(1)
    await workers[0].run(() => process.setuid(65534))
    const cache = await workers[0].cache()
    await (await primary.cache()).set('k', 1)
    expect([await cache.get('k'), await cache.get('k')]).to.eql([1, 1])
    expect((await cache.stats()).client.nearHits).to.equal(0)
  })

  it('keeps object keys and held values inside the owner', async () => {
    const [owner, worker] = await caches(1, { max: 10 })
    const same = await owner.use(async (cache, s) => {
      const local = new s.SharedCache({ mode: 'local', clone: false })
      const [key, value] = [() => {}, { run() {} }]
      await local.setMany([
        [key, 1],
        [{}, 2],
        ['held', value],
      ])
      return [await local.get(key), (await local.get('held')) === value]
    })
    expect([same, await worker.keys()]).to.eql([[1, true], ['held']])
    await rejects(worker.take('held'), 'ERR_CACHE_INVALID_VALUE')
    expect(await worker.has('held')).to.equal(true)
  })

  it('leaves no file behind, and tidies those of a primary that was killed', async () => {
    const killed = await stage.cluster(0)
    await killed.primary.kill()
    const { primary } = await stage.cluster(0)
    const ofKilled = (file) => file.startsWith(`p-${killed.primary.pid}-`)
    await until(() => !readdirSync(stage.runtime).some(ofKilled))
    void primary.run(() => process.exit())
    await primary.child.done
    expect(readdirSync(stage.runtime)).to.eql([])
  })

  describe('whose owner is silent', () => {
    const QUICK = { timeout: 50, near: false }

    async function silenced(options) {
      const { primary, workers } = await stage.cluster(1)
      const patient = await workers[0].cache({ near: false })
      const cache = await workers[0].cache({ ...QUICK, ...options }, { open: false })
      await cache.use((cache, s) => {
        s.failures = []
        cache.on('failure', ({ code, outcome }) => s.failures.push(`${code} ${outcome}`))
      })
      await patient.size()
      await primary.pause()
      return { cache, patient, resume: () => primary.signal('SIGCONT') }
    }

    it('resolves undefined, and shows each failure', async () => {
      const { cache } = await silenced()
      const calls = [cache.get('k'), cache.set('k', 1), cache.keys(), cache.getMany(['k'])]
      expect(await Promise.all(calls)).to.eql(range(4, () => undefined))
      expect(await cache.use((_, s) => s.failures)).to.eql(
        range(4, () => 'ERR_CACHE_TIMEOUT unknown'),
      )
      expect((await cache.stats()).client).to.include({ failures: 5, timeouts: 5, pending: 0 })
    })

    it('rejects with failsafe: reject, and always in a for await', async () => {
      const { cache } = await silenced({ failsafe: 'reject' })
      const error = await rejects(cache.incr('n'), 'ERR_CACHE_TIMEOUT', /incr .*pid \d+.* 50 ms/)
      expect(error.outcome).to.equal('unknown')
      const resolving = await cache.actor.cache(QUICK, { open: false })
      await rejects(
        resolving.use((c) => c[Symbol.asyncIterator]().next()),
        'ERR_CACHE_TIMEOUT',
      )
    })

    it('applies a late write once, and gives late replies to nobody', async () => {
      const { cache, patient, resume } = await silenced()
      await Promise.all([cache.incr('n'), cache.set('k', 'v'), cache.get('k')])
      const waiting = patient.getMany(['n', 'k'])
      resume()
      expect(await waiting).to.eql([1, 'v'])
    })

    it('still loads, once in the process, and leaves no lease behind', async () => {
      const { cache, patient, resume } = await silenced()
      const results = await cache.use((cache, s) => {
        let calls = 0
        return Promise.all(s.range(5, () => cache.fetch('k', () => s.sleep(200, ++calls))))
      })
      expect(results).to.eql([1, 1, 1, 1, 1])
      resume()
      expect(await patient.use((cache) => cache.fetch('k', () => 'fresh'))).to.equal('fresh')
    })
  })

  it("does not take the caller's own blocked time for the owner's silence", async () => {
    const [, worker] = await caches(1, { timeout: 3000, failsafe: 'reject' })
    const stored = await worker.use(async (cache, s) => {
      const setting = cache.set('k', 1)
      await new Promise(setImmediate)
      s.block(4500)
      return setting
    })
    expect(stored).to.equal(true)
  })
})

describe('a program that uses the package', () => {
  const stage = useStage()
  const quiet = (stdout) => ({ code: 0, signal: null, stdout, stderr: '' })

  it('opens nothing in one process, and exits with TTLs and pruning on', async () => {
    const result = await stage.script(async () => {
      const { SharedCache } = require('hivecache')
      const cache = new SharedCache({ ttl: 1e9, ttlAutopurge: true, prune: '* * * * * *' })
      await cache.set('k', 1)
      console.log(await cache.get('k'))
    })
    expect([result, existsSync(stage.runtime)]).to.eql([quiet('1\n'), false])
  })

  for (const TIMEOUT of ['20000', 'Infinity']) {
    it(`lives while a call is pending, and then exits without close (timeout: ${TIMEOUT})`, async () => {
      const program = async () => {
        const cluster = require('cluster')
        const cache = new (require('hivecache').SharedCache)({
          prune: '* * * * * *',
          timeout: Number(process.env.TIMEOUT),
        })
        if (cluster.isPrimary) return cluster.fork()
        process.channel.unref()
        await cache.set('k', 1, { ttl: 1e9 })
        console.log((await cache.get('k')) + (await cache.get('k')))
      }
      expect(await stage.script(program, { env: { TIMEOUT } })).to.eql(quiet('2\n'))
    })
  }

  it('has no side effect on import, and loads neither koffi nor a subpath', async () => {
    const result = await stage.script(() => {
      const cluster = require('cluster')
      const state = () => [process.eventNames(), cluster.eventNames(), Reflect.ownKeys(globalThis)]
      const before = state()
      require('hivecache')
      require('assert').deepStrictEqual(state(), before)
      const extra = /node_modules.koffi|dist.cjs.(compat|layers|adapters|cli)/
      console.log(Object.keys(require.cache).filter((file) => extra.test(file)))
    })
    expect(result).to.eql(quiet('[]\n'))
  })

  it('shares one owner between its ESM and its CJS copy', async () => {
    const actor = await stage.process()
    const found = await actor.run(async (s) => {
      const cjs = s.require('hivecache')
      await new s.SharedCache().set('k', 1)
      const error = await s.rejects(new cjs.SharedCache().get(null))
      const isCopy = cjs.SharedCache !== s.SharedCache
      return [isCopy, await new cjs.SharedCache().get('k'), error instanceof s.CacheError]
    })
    expect(found).to.eql([true, 1, true])
  })

  it('piles up no listeners or descriptors over 50 caches', async () => {
    const { primary, workers } = await stage.cluster(1)
    for (const actor of [primary, ...workers]) {
      const [before, after] = await actor.run(async (s) => {
        const emitters = [process, s.require('cluster')]
        const round = async () => {
          const cache = await s.SharedCache.open({ timeout: 20_000 })
          await cache.on('set', () => {}).set('k', 1)
          await cache.get('k')
          await cache.close()
          const listeners = emitters.flatMap((e) => e.eventNames().map((n) => e.listenerCount(n)))
          return [listeners, s.require('fs').readdirSync('/dev/fd').length]
        }
        const before = await round()
        for (let i = 0; i < 50; i++) await round()
        return [before, await round()]
      })
      expect(after).to.eql(before)
    }
  })

  it('traces modes and connections under NODE_DEBUG, with no keys', async () => {
    const program = async () => {
      const cluster = require('cluster')
      const cache = new (require('hivecache').SharedCache)({ timeout: 20_000 })
      if (cluster.isPrimary) return cluster.fork()
      await cache.set('secret', 1)
      cluster.worker.disconnect()
    }
    const { stderr } = await stage.script(program, { env: { NODE_DEBUG: 'hivecache' } })
    expect(stderr)
      .to.include('in cluster mode')
      .and.include('connected to')
      .and.not.include('secret')
  })
})
