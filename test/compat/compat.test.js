import { expect } from 'chai'
import { useStage } from '../support/stage.js'
import { rejects } from '../support/tools.js'

describe('hivecache/compat', () => {
  const stage = useStage()
  const load = (s) => void (s.Compat = s.require('hivecache/compat'))

  async function cluster() {
    const primary = await stage.process()
    await primary.run(load)
    const worker = await primary.fork()
    await worker.run(load)
    return { primary, worker }
  }

  async function inOneProcess(task) {
    const actor = await stage.process()
    await actor.run(load)
    return actor.run(task)
  }

  it('has the statics, the defaults and one store under require and import', async () => {
    const found = await inOneProcess(async (s) => {
      const imported = await s.import('hivecache/compat')
      const cache = new s.Compat({ failsafe: 'other' })
      await (await imported.default.getInstance()).set('k', 1)
      const { namespace, timeout, failsafe } = cache
      return [s.Compat.init(), imported.init(), namespace, timeout, failsafe, await cache.get('k')]
    })
    expect(found).to.eql([true, true, 'default', 100, 'resolve', 1])
  })

  it('keeps keys and values by reference in one process, with no bound', async () => {
    const found = await inOneProcess(async (s) => {
      const [cache, key, value] = [new s.Compat(), {}, { run() {} }]
      await cache.set(key, value)
      return [(await cache.get(key)) === value, await cache.has({}), await cache.max()]
    })
    expect(found).to.eql([true, false, Infinity])
  })

  it('leaves the size bound of a SharedCache on the same namespace alone', async () => {
    const found = await inOneProcess(async (s) => {
      new s.Compat({ namespace: 'after' })
      const caches = ['before', 'after'].map(
        (n) => new s.SharedCache({ namespace: n, maxSize: 99 }),
      )
      new s.Compat({ namespace: 'before' })
      const settings = await Promise.all(caches.map((cache) => cache.configure()))
      return [settings.map(({ maxSize }) => maxSize), await s.sleep(1, s.warnings)]
    })
    expect(found).to.eql([[99, 99], []])
  })

  it('is right where 1.7.4 is not', async () => {
    const found = await inOneProcess(async (s) => {
      const cache = new s.Compat({ stale: true, max: 5 })
      await cache.setObject('k', { n: 1 })
      await cache.set('expired', 1, -1)
      await cache.maxAge(60_000)
      const objects = await cache.mGetObjects(['k', 'missing'])
      const cleared = [await cache.allowStale(false), await cache.max(0), await cache.maxAge(0)]
      return [objects, cleared, await cache.get('expired')]
    })
    expect(found).to.eql([{ k: { n: 1 } }, [false, Infinity, 0], undefined])
  })

  it("throws 1.7.4's errors for bad options, and warns of those it ignores", async () => {
    const [messages, warnings] = await inOneProcess(async (s) => {
      const bad = [{ max: '5' }, { max: -1 }, { maxAge: '5' }, { maxAge: null }, { prune: 'x' }]
      const attempt = async (options) => new s.Compat(options)
      new s.Compat({ length: () => 1, unknown: true })
      const errors = await Promise.all(bad.map((options) => s.rejects(attempt(options))))
      return [errors.map(({ message }) => message), await s.sleep(1, s.warnings)]
    })
    expect(messages.pop()).to.include('cron')
    expect(messages).to.eql([
      'max must be a non-negative number',
      'max must be a non-negative number',
      'maxAge must be a number',
      'maxAge must be a non-negative number',
    ])
    expect(warnings.map(({ code }) => code)).to.eql(['HIVECACHE_COMPAT'])
  })

  it('uses the given parse and stringify, and prunes on a schedule', async () => {
    const circular = await inOneProcess(async (s) => {
      const cache = new s.Compat({ ...s.require('flatted'), prune: '* * * * * *' })
      const value = {}
      await cache.setObject(1, Object.assign(value, { value }))
      await cache.set('short', 1, 1)
      await s.until(async () => (await cache.length()) === 1)
      const copy = await cache.getObject(1)
      return copy.value === copy
    })
    expect(circular).to.equal(true)
  })

  it("gives the primary synchronous views of its workers' caches", async () => {
    const { primary, worker } = await cluster()
    await primary.run((s) => void (s.all = s.Compat.getAllCaches()))
    await worker.run(async (s) => {
      s.cache = await s.Compat.getInstance({ namespace: 'users', max: 9, timeout: 20_000 })
      await s.cache.mSet({ a: { n: 1 }, b: 'two' })
      await s.cache.get('b')
    })
    const seen = await primary.run((s) => {
      const view = s.all.users
      const visited = []
      view.rforEach((value, key, cache) => visited.push([key, value, cache === view]))
      view.set('b', { at: new Date(0) })
      const same = new s.Compat({ namespace: 'users' }).getCache() === view
      return [Object.keys(s.all), view.max, view.itemCount, visited[0], same]
    })
    expect(seen).to.eql([['users'], 9, 2, ['a', { n: 1 }, true], true])
    expect(await worker.run((s) => s.cache.get('b'))).to.eql({ at: '1970-01-01T00:00:00.000Z' })
    for (const task of [(s) => s.cache.getCache(), (s) => s.Compat.getAllCaches()]) {
      await rejects(worker.run(task), /should only be called from the master thread/)
    }
  })

  it("reads cron expressions as 1.7.4's cron does", async () => {
    const translated = await inOneProcess((s) => {
      const settingsAfter = (prune) => (new s.Compat({ prune }), new s.SharedCache().configure())
      return Promise.all(['0 0/5 * * * *', '5/15 0 1 0,5-11/2 *'].map(settingsAfter))
    })
    expect(translated.map(({ prune }) => prune)).to.eql([
      '0 0-59/5 * * * *',
      '5-59/15 0 1 1,6-12/2 *',
    ])
  })

  it('finishes long work before a view returns', async () => {
    const sizes = await inOneProcess((s) => {
      const view = new s.Compat().getCache()
      for (let i = 0; i < 100_000; i++) view.set(i, i)
      const listed = view.keys().length
      view.max = 10
      return [listed, view.length]
    })
    expect(sizes).to.eql([100_000, 10])
  })

  it("times out by its failsafe, with 1.7.4's text", async () => {
    const { primary, worker } = await cluster()
    await worker.run((s) => s.Compat.getInstance({ timeout: 20_000 }).then(() => {}))
    await primary.pause()
    const quiet = await worker.run((s) => {
      const cache = new s.Compat()
      return Promise.all([
        cache.get('k'),
        cache.set('k', 1),
        cache.mGetObjects(['k']),
        cache.keys(),
      ])
    })
    expect(quiet).to.eql([undefined, undefined, undefined, undefined])
    const loud = worker.run((s) => new s.Compat({ failsafe: 'reject' }).get('k'))
    await rejects(loud, /^Timed out in isFailed\(\)$/)
  })

  it('does not take too many pending calls for a timeout', async () => {
    const { worker } = await cluster()
    const codes = await worker.run(async (s) => {
      const cache = await s.Compat.getInstance({ timeout: 20_000 })
      const results = await Promise.allSettled(s.range(101_000, () => cache.set('k', 1)))
      return [...new Set(results.map(({ value, reason }) => reason?.code ?? value))]
    })
    expect(codes).to.eql([true, 'ERR_CACHE_OVERLOADED'])
  })

  it('treats a key of 1.3 million characters as 1.7.4 does', async () => {
    const calls = async (s, name) => {
      const cache = new (s.require(name))({ timeout: 20_000, failsafe: 'reject' })
      const key = 'k'.repeat(1_300_000)
      const reads = async () => [
        [await cache.get(key), await cache.peek(key), await cache.has(key)],
        Object.values(await cache.mGet([key, 'other'])),
        (await cache.keys()).map((each) => each.length),
      ]
      const results = [await cache.getObject(key), await reads()]
      for (const write of [
        () => cache.del(key),
        () => cache.set(key, 'v'),
        () => cache.mDel([key]),
        () => cache.incr(key, 3),
        () => cache.mSet({ [key]: 1, other: 2 }),
        () => cache.del(key),
      ]) {
        await write()
        results.push(await reads())
      }
      return results
    }
    const [ours, theirs] = await Promise.all(
      ['hivecache/compat', 'lru-cache-for-clusters-as-promised'].map(async (name) => {
        const primary = await stage.process()
        await primary.run((s, name) => void s.require(name).init(), name)
        return (await primary.fork()).run(calls, name)
      }),
    )
    expect(ours).to.eql(theirs)
    expect([ours[1][0], ours[3][0]]).to.eql([
      [undefined, undefined, false],
      ['v', 'v', true],
    ])
  })

  it("gives a view's length while another cache's deletion is under way", async () => {
    const length = await inOneProcess((s) => {
      const view = new s.Compat().getCache()
      for (let i = 0; i < 100_000; i++) view.set(`x${i}`, i)
      view.set('kept', 1)
      void new s.SharedCache().deleteByPrefix('x')
      return view.length
    })
    expect(length).to.equal(1)
  })

  it('names the missing step if the primary never loaded it', async () => {
    const worker = await (await stage.process()).fork()
    await worker.run(load)
    await worker.run(async (s) => {
      const cache = new s.Compat()
      await s.until(() => cache.get('k').then(() => s.warnings.length > 0))
    })
    expect((await worker.warnings())[0].message).to.include('in the primary')
  })
})
