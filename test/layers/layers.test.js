import { expect } from 'chai'
import { SharedCache } from 'hivecache'
import { LayeredCache } from 'hivecache/layers'
import { LRUCache } from 'lru-cache'
import sinon from 'sinon'
import { useStage } from '../support/stage.js'
import { gate, range, rejects, seeded, sleep, until } from '../support/tools.js'

const HOUR = 3_600_000
const never = () => new Promise(() => {})

/** A layer of the user's own, which logs its calls. */
function custom(entries, overrides) {
  const map = new Map(Object.entries(entries ?? {}))
  const log = []
  return {
    map,
    log,
    get: async (key) => (log.push(`get ${key}`), map.get(key)),
    set: async (key, value) => (log.push(`set ${key}`), void map.set(key, value)),
    delete: async (key) => (log.push(`delete ${key}`), map.delete(key)),
    clear: async () => map.clear(),
    ...overrides,
  }
}

describe('LayeredCache', () => {
  let opened = []
  let count = 0
  const keep = (cache) => (opened.push(cache), cache)
  const shared = (options) => keep(new SharedCache({ namespace: `layers ${count++}`, ...options }))
  const layered = (layers, options) =>
    keep(new LayeredCache(layers, { timeout: 20_000, ...options })).on('failure', () => {})

  afterEach(async () => {
    sinon.restore()
    for (const cache of opened.reverse()) await cache.close()
    opened = []
  })

  function moveClock() {
    const now = performance.now.bind(performance)
    let skew = 0
    sinon.replace(performance, 'now', () => now() + skew)
    return (ms) => (skew += ms)
  }

  const KINDS = {
    'a SharedCache': (options) => shared(options),
    'an lru-cache': (options) => new LRUCache({ max: 100, ttlResolution: 0, ...options }),
    'a Map': (options) => ({ layer: new Map(), ttl: options?.ttl }),
  }

  for (const [kind, make] of Object.entries({ ...KINDS, 'a layer of your own': () => custom() })) {
    describe(`with ${kind} on top`, () => {
      it('reads down, fills up, and computes last', async () => {
        const below = custom({ a: 1 })
        const cache = layered([make(), below], { compute: (key) => `computed ${key}` })
        for (let i = 0; i < 2; i++) {
          expect([await cache.get('a'), await cache.get('b')]).to.eql([1, 'computed b'])
        }
        expect(below.log).to.eql(['get a', 'get b', 'set b'])
        const { computes, layers } = await cache.stats()
        expect([computes, cache.depth]).to.eql([1, 2])
        expect(layers[0]).to.include({ hits: 2, misses: 2, sets: 2, errors: 0, available: true })
      })

      it('sets, has, deletes and clears in every layer', async () => {
        const cache = layered([make(), new Map()])
        const inLayers = (key) => Promise.all([0, 1].map((n) => cache.layer(n).get(key)))
        await cache.setMany({ a: 0, b: null, c: 3, d: 4 })
        expect([await inLayers('a'), await inLayers('b')]).to.eql([
          [0, 0],
          [null, null],
        ])
        expect([await cache.delete('a'), await cache.deleteMany(['a', 'b', 'b'])]).to.eql([true, 1])
        await cache.set('c', undefined)
        expect(await cache.hasMany(['a', 'b', 'c', 'd'])).to.eql([false, false, false, true])
        await cache.clear()
        expect(await inLayers('d')).to.eql([undefined, undefined])
      })

      const WRITES = {
        delete: [(cache) => cache.delete('k'), undefined],
        set: [(cache) => cache.set('k', 'new'), 'new'],
        clear: [(cache) => cache.clear(), undefined],
      }
      for (const [name, [write, after]] of Object.entries(WRITES)) {
        for (const during of ['fill', 'compute', 'refresh', 'sync']) {
          it(`lets another instance's ${name} win over a ${during}`, async () => {
            const [started, finish] = [gate(), gate()]
            const slow = () => (started.open(), finish)
            const isRead = during === 'fill' || during === 'sync'
            const layers = [make(), custom({}, isRead && { get: slow })]
            const [cache, other] = [layered(layers, { compute: slow }), layered(layers)]
            const reading = cache[{ fill: 'get', compute: 'get' }[during] ?? during]('k')
            await started
            await write(other)
            finish.open('old')
            await reading
            expect(await cache.layer(0).get('k')).to.be.oneOf([after, undefined])
            expect(layers[1].map.get('k')).to.equal(after)
          })
        }
      }

      it('ends with its layers in agreement, however writes and fills interleave', async () => {
        const random = seeded(6)
        const map = new Map()
        const jitter = async (work) => {
          for (let i = random.int(4); i > 0; i--) await new Promise(setImmediate)
          const result = work()
          for (let i = random.int(4); i > 0; i--) await new Promise(setImmediate)
          return result
        }
        const source = () => ({
          get: (key) => jitter(() => map.get(key)),
          set: (key, value) => jitter(() => map.set(key, value)),
          delete: (key) => jitter(() => map.delete(key)),
        })
        const [top, middle] = [make(), new Map()]
        const caches = range(3, () => layered([top, middle, source()]))
        for (const round of range(200)) {
          const call = () =>
            jitter(() => random.pick(caches)[random.pick(['get', 'get', 'delete'])]('k'))
          const set = (i) => jitter(() => random.pick(caches).set('k', `${round} ${i}`))
          await Promise.all([call(), set(1), call(), set(2), call()])
          expect(await caches[0].get('k'), `round ${round}`).to.equal(map.get('k'))
        }
      })
    })
  }

  for (const [kind, make] of Object.entries(KINDS)) {
    for (const [sourceKind, makeSource] of Object.entries(KINDS)) {
      it(`keeps a copy in ${kind} no longer than either it or ${sourceKind} allows`, async () => {
        const advance = moveClock()
        const top = make({ ttl: 5 * HOUR, allowStale: true, updateAgeOnGet: true })
        const cache = layered([top, makeSource()])
        await cache.layer(1).setMany([
          ['short', 1, { ttl: 2 * HOUR }],
          ['long', 2, { ttl: 9 * HOUR }],
        ])
        const copies = () => cache.layer(0).getMany(['short', 'long'])
        await cache.getMany(['short', 'long'])
        advance(1.5 * HOUR)
        expect(await copies()).to.eql([1, 2])
        advance(HOUR)
        expect(await copies()).to.eql([undefined, 2])
        advance(3 * HOUR)
        expect([await copies(), await cache.get('long')]).to.eql([[undefined, undefined], 2])
      })
    }
  }

  it("bounds a set in the faster layers by a slower one's TTL", async () => {
    const top = shared()
    await layered([top, shared({ ttl: HOUR })], { ttl: 9 * HOUR }).set('k', 1)
    expect(await top.getRemainingTTL('k')).to.be.within(0.9 * HOUR, HOUR)
  })

  it('asks each layer once in a batch, for what is still missing', async () => {
    const batching = (entries) => {
      const getMany = sinon.fake((keys) => keys.map((key) => entries[key]))
      return { getMany, setMany: sinon.fake() }
    }
    const [first, second] = [batching({ a: 1 }), batching({ b: 2, c: 3 })]
    const cache = layered([first, second], { ttl: HOUR })
    expect(await cache.getMany(['c', 'a', 'b', 'd', 'a'])).to.eql([3, 1, 2, undefined, 1])
    expect(first.getMany.args.map(([keys]) => keys)).to.eql([['c', 'a', 'b', 'd']])
    expect(second.getMany.args.map(([keys]) => keys)).to.eql([['c', 'b', 'd']])
    const [[filled]] = first.setMany.args
    expect(filled.map(([key, value, { ttl }]) => [key, value, Math.round(ttl / HOUR)])).to.eql([
      ['c', 3, 1],
      ['b', 2, 1],
    ])
  })

  it('applies writes in order, awaited or not', async () => {
    const cache = layered([shared(), new Map(), shared()])
    await Promise.all([cache.set('a', 1), cache.delete('a'), cache.set('b', 1), cache.set('b', 2)])
    expect(await cache.getMany(['a', 'b'])).to.eql([undefined, 2])
    expect((await Promise.all([cache.set('n', 5), cache.incr('n')]))[1]).to.equal(6)
    await Promise.all([cache.set('c', 1), cache.clear(), cache.set('d', 1)])
    expect(await cache.layer(2).getMany(['c', 'd'])).to.eql([undefined, 1])
  })

  it('computes once for all callers, shares an error, and stores neither that nor a miss', async () => {
    for (const top of [shared(), new Map()]) {
      const compute = sinon.fake((key) =>
        sleep(5).then(() => ({ a: 'found' })[key] ?? (key === 'b' ? undefined : expect.fail('no'))),
      )
      const cache = layered([top], { compute })
      expect(await Promise.all(range(20, (i) => cache.get('ab'[i % 2])))).to.eql(
        range(20, (i) => (i % 2 ? undefined : 'found')),
      )
      await Promise.all(range(5, () => rejects(cache.get('c'), /no/)))
      expect([compute.callCount, await cache.layer(0).size()]).to.eql([3, 1])
    }
  })

  it('does not let a get join a compute that a delete has overtaken', async () => {
    for (const top of [shared(), new Map()]) {
      const [started, finish] = [gate(), gate()]
      const cache = layered([top])
      const first = cache.get('k', { compute: () => (started.open(), finish) })
      await started
      await cache.delete('k')
      expect(await cache.get('k', { compute: () => 'new' })).to.equal('new')
      finish.open('old')
      expect([await first, await cache.get('k')]).to.eql(['old', 'new'])
    }
  })

  it("does not let a compute overwrite what a SharedCache's fetch stored meanwhile", async () => {
    const [top, started, computed] = [shared(), gate(), gate()]
    const getting = layered([top], { compute: () => (started.open(), computed) }).get('k')
    await started
    await top.fetch('k', () => 'newer', { forceRefresh: true })
    computed.open('older')
    await getting
    expect(await top.get('k')).to.equal('newer')
  })

  it('does not let a compute overwrite what a forced refresh stored meanwhile', async () => {
    const [top, started, result] = [shared(), gate(), gate()]
    const computing = layered([top]).getOrSet('k', () => (started.open(), result))
    await started
    await top.fetch('k', () => 'newer', { forceRefresh: true })
    result.open('older')
    expect([await computing, await top.get('k')]).to.eql(['older', 'newer'])
  })

  for (const [kind, make] of Object.entries(KINDS)) {
    const OUTCOMES = { value: () => 'old', miss: () => {}, error: () => Promise.reject('old') }
    for (const [outcome, end] of Object.entries(OUTCOMES)) {
      it(`getOrSet in ${kind} gives no overtaken ${outcome} to a later call`, async () => {
        const [layer, started, finish] = [make(), gate(), gate()]
        const cache = layered([layer])
        const first = cache.getOrSet('k', () => (started.open(), finish.then(end))).catch(String)
        await started
        await layered([layer]).delete('k')
        const later = cache.getOrSet('k', () => 'new')
        await new Promise(setImmediate)
        finish.open()
        expect([await first, await later]).to.eql([outcome === 'miss' ? undefined : 'old', 'new'])
        expect(await cache.get('k')).to.equal('new')
      })
    }

    it(`getOrSet in ${kind} answers all callers though a delete overtakes every load`, async () => {
      const layer = make()
      const [cache, writer] = [layered([layer]), layered([layer])]
      const loader = async () => {
        await new Promise(setImmediate)
        await writer.delete('k')
        return 'loaded'
      }
      const results = await Promise.all(range(50, () => cache.getOrSet('k', loader)))
      expect(results).to.eql(range(50, () => 'loaded'))
      expect((await cache.stats()).computes).to.be.at.most(3)
    })

    it(`refuses computes in ${kind} that wait for themselves`, async () => {
      const cache = layered([make()])
      const own = cache.getOrSet('k', () => cache.getOrSet('k', () => 1))
      await rejects(own, 'ERR_CACHE_LOAD_CYCLE', /'k' -> 'k'/)
      const started = { a: gate(), b: gate() }
      const via = (key, other) =>
        cache.getOrSet(key, async () => {
          started[key].open()
          await started[other]
          return cache.getOrSet(other, () => 1)
        })
      await Promise.all(
        [via('a', 'b'), via('b', 'a')].map((call) => rejects(call, 'ERR_CACHE_LOAD_CYCLE')),
      )
    })
  }

  it("lets computes warm each other's keys without awaiting", async () => {
    const [started, warmed] = [{ a: gate(), b: gate() }, []]
    const cache = layered([shared()], {
      async compute(key) {
        const other = key === 'a' ? 'b' : 'a'
        started[key].open()
        await started[other]
        warmed.push(cache.get(other))
        await sleep(20)
        return key
      },
    })
    await Promise.all([cache.get('a'), cache.get('b')])
    expect((await Promise.all(warmed)).sort()).to.eql(['a', 'b'])
  })

  it('without an owner, shares a compute only with the calls that began before it', async () => {
    const absent = shared()
    const cache = layered([absent])
    await absent.close()
    const [started, result] = [gate(), gate()]
    const earlier = range(2, () => cache.getOrSet('k', () => (started.open(), result)))
    await started
    const later = range(2, () => cache.getOrSet('k', () => 'new'))
    await new Promise(setImmediate)
    result.open('old')
    expect(await Promise.all([...earlier, ...later])).to.eql(['old', 'old', 'new', 'new'])
    expect((await cache.stats()).computes).to.equal(2)
  })

  it('finds a cycle through two instances, and none through two namespaces', async () => {
    const top = shared()
    const [cache, twin] = [layered([top]), layered([shared({ namespace: top.namespace })])]
    await rejects(
      cache.getOrSet('k', () => twin.getOrSet('k', () => 1)),
      'ERR_CACHE_LOAD_CYCLE',
    )
    expect(await cache.getOrSet('k', () => layered([shared()]).getOrSet('k', () => 1))).to.equal(1)
  })

  it('computes for itself when others keep the lock for twice computeTimeout', async () => {
    const [top, started, result] = [shared(), gate(), gate()]
    const holding = layered([top]).getOrSet('k', () => (started.open(), result))
    await started
    expect(await layered([top], { computeTimeout: 10 }).getOrSet('k', () => 'own')).to.equal('own')
    expect(await top.has('k')).to.equal(false)
    result.open('held')
    await holding
  })

  it('refuses a getOrSet without a loader, or with a compute too', async () => {
    const cache = layered([new Map()])
    await rejects(cache.getOrSet('k', 1), 'ERR_CACHE_INVALID_ARGUMENT', /loader/)
    await rejects(
      cache.getOrSet('k', () => 1, { compute: false }),
      'ERR_CACHE_INVALID_OPTION',
      /compute/,
    )
  })

  for (const [form, report] of Object.entries({
    flags: (flags) => flags,
    count: (flags) => flags.filter(Boolean).length,
  })) {
    it(`counts what a layer's deleteMany reports as ${form}`, async () => {
      const deleteMany = (keys) => report(keys.map((key) => layer.map.delete(key)))
      const layer = custom({ a: 1, b: 2, c: 3 }, { delete: undefined, deleteMany })
      const cache = layered([new Map(), layer])
      await cache.get('b')
      expect(await cache.deleteMany(['absent', 'a', 'b'])).to.equal(2)
      expect([await cache.delete('c'), await cache.delete('c')]).to.eql([true, false])
      expect((await cache.stats()).layers[1].deletes).to.equal(3)
    })
  }

  it('aborts a compute that hangs, and recovers', async () => {
    const cache = layered([shared()], { computeTimeout: 20 })
    let signal
    await rejects(
      cache.get('k', { compute: (key, details) => (({ signal } = details), never()) }),
      'ERR_CACHE_LOAD_TIMEOUT',
    )
    expect([signal.aborted, await cache.get('k', { compute: () => 1 })]).to.eql([true, 1])
  })

  it('refreshes, and syncs from the last layer', async () => {
    const source = custom({ k: 1, other: 5 })
    const cache = layered([shared(), new Map(), source], { compute: () => 'computed' })
    await cache.getMany(['k', 'other'])
    source.map.set('k', 2).delete('other')
    expect([await cache.get('k'), await cache.syncMany(['k', 'other'])]).to.eql([1, [2, undefined]])
    expect(await cache.layer(0).getMany(['k', 'other'])).to.eql([2, undefined])
    expect([await cache.refresh('k'), await cache.get('k'), source.map.get('k')]).to.eql(
      range(3, () => 'computed'),
    )
    await rejects(layered([]).refresh('k'), 'ERR_CACHE_INVALID_OPTION', /compute/)
  })

  it('chooses layers by call or by default, and may not fill', async () => {
    const [near, far] = [new Map(), new Map()]
    const cache = layered([near, { layer: far, name: 'far' }])
    await cache.set('k', 1, { layers: ['far'] })
    expect([
      await cache.get('k', { layers: [0] }),
      await cache.get('k', { hydrate: false }),
      near.size,
    ]).to.eql([undefined, 1, 0])
    await layered([near, far], { layers: [0] }).set('own', 1)
    expect([[...near.keys()], [...far.keys()], cache.layer('far').source]).to.eql([
      ['own'],
      ['k'],
      far,
    ])
    await rejects(
      cache.get('k', { layers: [2] }),
      'ERR_CACHE_INVALID_OPTION',
      /0 \('map'\), 1 \('far'\)/,
    )
  })

  it('honours readOnly, skipReads and validate', async () => {
    const [small, written, fixed] = [new Map(), custom({ hidden: 1 }), custom({ k: 'fixed' })]
    const cache = layered([
      { layer: small, validate: async (key, value) => value.length < 4 },
      { layer: written, skipReads: true },
      { layer: fixed, readOnly: true },
    ])
    await cache.set('a', 'abc')
    await cache.set('a', 'abcdef')
    expect([await cache.get('k'), await cache.get('hidden'), small.size]).to.eql([
      'fixed',
      undefined,
      0,
    ])
    await cache.delete('k')
    expect([written.map.get('a'), fixed.log, await cache.layer(1).get('hidden')]).to.eql([
      'abcdef',
      ['get k', 'get hidden'],
      1,
    ])
  })

  it('maps queries to keys, passes the context on, and lets isValue tell a miss', async () => {
    const get = sinon.fake.returns(null)
    const compute = sinon.fake(({ id }) => id * 2)
    const cache = layered([{ get }], {
      key: ({ id }) => `user ${id}`,
      isValue: (value) => value !== null,
      compute,
    })
    expect(await cache.get({ id: 4 }, { context: 'passed' })).to.equal(8)
    expect(get.args).to.eql([['user 4', { context: 'passed' }]])
    expect(compute.args[0][1]).to.include({ key: 'user 4', context: 'passed' })
  })

  it("uses a layer's own has", async () => {
    const layer = custom({}, { has: (key) => key === 'yes' })
    expect([await layered([layer]).hasMany(['yes', 'no']), layer.log]).to.eql([[true, false], []])
  })

  it('keeps namespaces and keys apart, and clears only its own', async () => {
    const layers = [shared(), new LRUCache({ max: 99 }), new Map()]
    const [a, ab] = ['a', 'a:b'].map((namespace) => layered(layers, { namespace }))
    const keys = ['b:c', 1, '1', '#1']
    await a.setMany(keys.map((key) => [key, key]))
    await ab.set('c', 'kept')
    expect(await a.getMany(keys)).to.eql(keys)
    expect(await Promise.all(range(3, (n) => a.layer(n).size()))).to.eql([4, 4, 4])
    await a.clear()
    for (const n of range(3))
      expect([await a.layer(n).has(1), await ab.layer(n).get('c')]).to.eql([false, 'kept'])
  })

  it('takes a key as long as a SharedCache does', async () => {
    const [cache, key] = [layered([shared()]), 'k'.repeat(2 ** 20)]
    await cache.set(key, 1)
    expect(await cache.get(key)).to.equal(1)
    await rejects(cache.get(`${key}k`), 'ERR_CACHE_INVALID_KEY')
  })

  it('counts in a SharedCache where there is no Redis', async () => {
    const cache = layered([new Map(), shared()])
    expect([
      await cache.incr('n', 5),
      await cache.get('n'),
      await cache.decr('n'),
      await cache.get('n'),
    ]).to.eql([5, 5, 4, 4])
    await rejects(layered([new Map()]).incr('n'), 'ERR_CACHE_INVALID_OPTION')
  })

  it('drops expired keys from a Map that nobody reads again', async () => {
    const advance = moveClock()
    const map = new Map()
    const cache = layered([map], { ttl: HOUR })
    for (const i of range(5000)) await cache.set(i, advance(HOUR / 10))
    expect(map.size).to.be.below(300)
  })

  it("never lets a read harm what a user's layer holds", async () => {
    for (const compute of [() => undefined, () => 'computed']) {
      const store = custom({ k: 'precious' }, { get: () => expect.fail('once') })
      await layered([new Map(), store], { compute }).get('k')
      expect(store.map.get('k')).to.equal('precious')
    }
  })

  it('lets a delete win over a compute in a layer that each process wraps for itself', async () => {
    const [top, store, started, finish] = [shared(), custom(), gate(), gate()]
    const getting = layered([top, { ...store }]).get('k', {
      compute: () => (started.open(), finish),
    })
    await started
    await layered([top, { ...store }]).delete('k')
    finish.open('old')
    await getting
    expect([store.map.size, await top.size()]).to.eql([0, 0])
  })

  it('removes a fill that lands after a delete has given up on it', async () => {
    const landing = gate()
    const top = custom(
      {},
      { timeout: 20, set: (key, value) => landing.then(() => top.map.set(key, value)) },
    )
    const cache = layered([top, new Map([['k', 'old']])])
    await cache.get('k')
    await until(() =>
      cache.delete('k').then(
        () => true,
        () => false,
      ),
    )
    landing.open()
    await sleep(1)
    expect(top.map.size).to.equal(0)
  })

  it('computes once a value that a layer is too small for, and one that a slow read has missed', async () => {
    const compute = sinon.fake(() => sleep(5, 'large'))
    const small = layered([new LRUCache({ maxSize: 1, sizeCalculation: () => 2 })], { compute })
    await Promise.all(range(10, () => small.get('k')))
    const slowRead = gate()
    const cache = layered([new Map(), { get: (key, { context }) => context }], { compute })
    const [first, second] = [cache.get('k'), cache.get('k', { context: slowRead })]
    await first.then(() => slowRead.open())
    expect([await second, compute.callCount]).to.eql(['large', 2])
  })

  it('refuses bad input by name, and changes no layer', async () => {
    expect(() => layered([{}])).to.throw('Layer 0 must be')
    expect(() => layered([{ layer: new Map(), ttl: -1 }])).to.throw('layers[0].ttl')
    expect(() => layered([], { hydrate: 1 })).to.throw('hydrate')
    const below = custom({ k: 1 })
    const cache = layered([shared(), below])
    await rejects(
      cache.set('k', () => {}),
      'ERR_CACHE_INVALID_VALUE',
    )
    await rejects(cache.get({}), 'ERR_CACHE_INVALID_KEY', /key option/)
    expect([await cache.get('k'), below.log]).to.eql([1, ['get k']])
    await cache.close()
    await rejects(cache.get('k'), 'ERR_CACHE_CLOSED')
  })

  describe('with a layer that fails', () => {
    const FAULTS = {
      throws: () => expect.fail('broken'),
      hangs: never,
      'answers nonsense': async () => 5,
    }

    for (const [how, fault] of Object.entries(FAULTS)) {
      it(`skips one that ${how}, leaves it alone, reports it, and tries it again`, async () => {
        const advance = moveClock()
        const getMany = sinon.stub().callsFake(fault)
        const [onGetError, onFailure] = [sinon.fake(), sinon.fake()]
        const bad = { getMany, name: 'bad', timeout: 20, onGetError }
        const cache = layered([bad, custom({ k: 1 })], { cooldown: HOUR }).on('failure', onFailure)
        expect([await cache.get('k'), await cache.get('k'), getMany.callCount]).to.eql([1, 1, 1])
        expect(onGetError.args).to.eql(onFailure.args).and.have.length(1)
        expect(onFailure.args[0][0]).to.include({ code: 'ERR_CACHE_LAYER', layer: 'bad' })
        expect((await cache.stats()).layers[0]).to.include({ errors: 1, available: false })
        getMany.returns([2])
        advance(HOUR)
        expect([await cache.get('k'), await cache.get('k')]).to.eql([2, 2])
      })
    }

    it('times out after 500 ms by default, and warns if nobody listens', async () => {
      const warning = sinon.stub(process, 'emitWarning')
      expect(
        await keep(new LayeredCache([{ get: never }], { compute: () => 1 })).get('k'),
      ).to.equal(1)
      expect(warning.args[0][0]).to.include('No answer in 500 ms')
    })

    it('rejects a write that it did not confirm, after the others have it', async () => {
      const [above, below, onSetError] = [new Map(), new Map(), sinon.fake()]
      const bad = custom({}, { set: never, delete: FAULTS.throws, timeout: 20, onSetError })
      const cache = layered([above, bad, below])
      expect(await rejects(cache.set('k', 1), 'ERR_CACHE_LAYER', /'custom'/)).to.include({
        outcome: 'unknown',
      })
      expect([above.get('k'), below.get('k')]).to.eql([1, 1])
      await rejects(cache.delete('k'), 'ERR_CACHE_LAYER')
      expect([above.size, below.size, onSetError.callCount]).to.eql([0, 0, 2])
      await rejects(layered([{ get() {}, set() {} }]).delete('k'), /no delete method/)
    })
  })

  describe('keepFresh', () => {
    it('refreshes before expiry, survives an error, and stops', async () => {
      const clock = sinon.useFakeTimers({
        toFake: ['setTimeout', 'clearTimeout', 'performance'],
        now: 1,
      })
      let calls = 0
      const compute = () => (++calls === 3 ? expect.fail('once') : calls)
      const top = shared()
      const onError = sinon.fake()
      const caches = range(2, () =>
        layered([top], { ttl: 1000, compute }).on('refreshError', onError),
      )
      const stops = caches.map((cache) => cache.keepFresh('k'))
      for (let i = 0; i < 100; i++) {
        await clock.tickAsync(50)
        expect(await top.has('k'), `at ${i * 50} ms`).to.equal(true)
      }
      expect([calls, onError.callCount]).to.eql([8, 1])
      for (const stop of stops) stop()
      await clock.tickAsync(5000)
      expect([calls, await top.has('k')]).to.eql([8, false])
    })

    it('needs a compute and a TTL', () => {
      expect(() => layered([shared()], { ttl: 5 }).keepFresh('k')).to.throw('compute')
      expect(() => layered([shared()], { compute() {} }).keepFresh('k')).to.throw('ttl')
    })
  })
})

describe('LayeredCache in a cluster', () => {
  const stage = useStage()

  async function cluster(firstTimeout = 20_000) {
    const { primary, workers } = await stage.cluster(3)
    const open = async (s, timeout) => {
      const { LayeredCache } = await s.import('hivecache/layers')
      s.top = await s.SharedCache.open({ timeout: 20_000 })
      s.cache = new LayeredCache([s.top], { timeout }).on('failure', () => {})
    }
    await Promise.all(workers.map((worker, i) => worker.run(open, i ? 20_000 : firstTimeout)))
    return { primary, workers }
  }

  it('computes a key once on the machine', async () => {
    const { workers } = await cluster()
    const race = (s) => {
      const compute = (key) => s.top.incr('computes').then(() => s.sleep(20, key))
      return Promise.all(s.range(100, (i) => s.cache.get(i % 20, { compute })))
    }
    expect(await Promise.all(workers.map((worker) => worker.run(race)))).to.eql(
      range(3, () => range(100, (i) => i % 20)),
    )
    expect(await workers[0].run((s) => s.top.get('computes'))).to.equal(20)
  })

  it('takes over from a process that dies in a compute', async () => {
    const { workers } = await cluster()
    await workers[0].run(
      (s) =>
        new Promise((started) => s.cache.get('k', { compute: () => new Promise(() => started()) })),
    )
    const waiting = workers[1].run((s) => s.cache.get('k', { compute: () => 'second' }))
    await workers[0].kill()
    expect(await waiting).to.equal('second')
  })

  it("takes a silent owner for a failure, whatever the SharedCache's failsafe", async () => {
    const { primary, workers } = await cluster(1000)
    await primary.pause()
    await rejects(
      workers[0].run((s) => s.cache.delete('k')),
      'ERR_CACHE_LAYER',
    )
    expect(await workers[0].run((s) => s.cache.get('k', { compute: () => 1 }))).to.equal(1)
    primary.signal('SIGCONT')
    await until(() =>
      workers[0].run((s) =>
        s.cache.set('k', 2).then(
          () => true,
          () => false,
        ),
      ),
    )
    expect(await workers[1].run((s) => s.cache.get('k'))).to.equal(2)
  })
})
