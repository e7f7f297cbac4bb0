import { existsSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { inspect } from 'node:util'
import { expect } from 'chai'
import { SharedCache } from 'hivecache'
import { LayeredCache } from 'hivecache/layers'
import { redisLayer } from 'hivecache/redis'
import { CLASSES, describeOrder, makeOrder, ORDER } from '../support/classes.js'
import { withProxy } from '../support/proxy.js'
import { describeWithRedis, startRedis, startRedisCluster } from '../support/redis.js'
import { SAMPLES } from '../support/samples.js'
import { ROOT, useStage } from '../support/stage.js'
import { range, rejects, sleep, until } from '../support/tools.js'

const HOUR = 3_600_000

/** A process with its own owner, or with `actor` one beside it. Its `run` gets the cache first. */
async function machineOn(stage, connection, { actor, redis, top, ...options } = {}) {
  actor ??= await stage.process()
  await actor.run(
    async (s, { url, kind }, redis, top, options) => {
      const [{ LayeredCache }, { redisLayer }, { createClient, createCluster, RESP_TYPES }] =
        await Promise.all(['hivecache/layers', 'hivecache/redis', 'redis'].map(s.import))
      const typeMapping = { [RESP_TYPES.BLOB_STRING]: Buffer }
      if (kind === 'client') s.client = createClient({ url, commandOptions: { typeMapping } })
      if (kind === 'cluster') s.client = createCluster({ rootNodes: [{ url }] })
      await s.client?.on('error', () => {}).connect()
      s.top = await s.SharedCache.open({ timeout: 20_000, ...top })
      const far = redisLayer({ ...(kind ? { client: s.client } : { url }), ...redis })
      s.cache = new LayeredCache([s.top, far], { timeout: 20_000, ...options })
      s.failures = []
      s.cache.on('failure', (error) =>
        s.failures.push(s.require('util').inspect(error, { depth: 9 })),
      )
      await s.cache.has('ready')
    },
    connection,
    redis,
    top,
    options,
  )
  const run = (task, ...args) =>
    actor.run(`(s, ...args) => (${task})(s.cache, s, ...args)`, ...args)
  const method =
    (name) =>
    (...args) =>
      run((cache, s, name, args) => cache[name](...args), name, args)
  const own = {
    run,
    actor,
    then: undefined,
    copy: (key) => run((_, s, key) => s.top.peek(key), key),
  }
  return new Proxy(own, { get: (own, name) => (name in own ? own[name] : method(name)) })
}

/** Its compute ends when the gate `result` is opened. */
const startCompute = (cache, s) =>
  new Promise((started) => {
    s.getting = cache.get('k', { compute: () => (started(), s.gate('result')) })
  })

const KINDS = { 'a URL': undefined, "the user's client": 'client', 'a cluster of three': 'cluster' }

for (const [way, kind] of Object.entries(KINDS)) {
  describeWithRedis(`Redis through ${way}`, function () {
    this.timeout(60_000)
    const stage = useStage()
    let servers, machine
    const everywhere = async (...args) =>
      (await Promise.all(servers.map((s) => s.command(...args)))).flat()

    beforeEach(async () => {
      servers = kind === 'cluster' ? await startRedisCluster(stage) : [await startRedis(stage)]
      machine = (options) => machineOn(stage, { url: servers[0].url, kind }, options)
    })

    it('keeps types, keys and deadlines, and drops copies when another machine writes', async () => {
      const [a, b] = await Promise.all([machine(), machine()])
      const odd = [
        '*',
        '}{',
        '',
        '\ud800',
        '\ud801',
        '"]) redis.call("FLUSHALL") --',
        'a}:lock',
      ].map((key, i) => [key, i])
      const entries = [...SAMPLES, ...odd, ...range(1200, (i) => [`many ${i}`, i])]
      await a.setMany(entries)
      expect(await b.getMany(entries.map(([key]) => key))).to.eql(entries.map(([, value]) => value))

      await a.set('k', 1, { ttl: HOUR })
      const writes = [
        [() => a.set('k', 2), 2],
        [() => a.incr('k'), 3],
        [() => a.delete('k')],
        [() => a.set('k', 4), 4],
        [() => a.clear()],
      ]
      // Word of the set may still be on its way, and take the first copy.
      const life = (cache, s) => cache.get('k').then(() => s.top.getRemainingTTL('k'))
      expect(await until(() => b.run(life))).to.be.within(0.9 * HOUR, HOUR)
      for (const [write, after] of writes) {
        await write()
        await until(async () => (await b.get('k')) === after && (await b.copy('k')) === after)
      }
      expect([await everywhere('KEYS', '*'), await a.run((_, s) => s.failures)]).to.eql([[], []])
    })

    it('clears only its own prefix and namespace, with neither FLUSH nor KEYS', async () => {
      const options = [
        { redis: { prefix: 'a*' }, namespace: '[x]?' },
        { redis: { prefix: 'a*' }, namespace: 'x1' },
        { redis: { prefix: 'ab' }, namespace: '[x]?' },
      ]
      const [cleared, ...others] = await Promise.all(options.map(machine))
      for (const each of [cleared, ...others])
        await each.setMany(range(50, (i) => [i % 2 ? i : `${i}`, i]))
      await cleared.clear()
      const size = (cache) => cache.layer('redis').size()
      expect(await Promise.all([cleared, ...others].map((each) => each.run(size)))).to.eql([
        0, 50, 50,
      ])
      expect(await others[0].copy('x1:0')).to.equal(0)
      expect((await everywhere('INFO', 'commandstats')).join())
        .to.include('cmdstat_scan')
        .and.not.match(/cmdstat_(flush|keys)/)
    })

    it('counts atomically, keeps the first TTL, and computes a cold key once', async () => {
      const machines = await Promise.all(range(3, () => machine()))
      await machines[0].incr('n', 0.5, { ttl: HOUR })
      const race = (cache, s) => {
        const compute = (key) =>
          cache.incr('n', 1, { ttl: 9 * 3_600_000 }).then(() => s.sleep(30, key))
        return Promise.all(s.range(100, (i) => cache.get(i % 25, { compute })))
      }
      expect(await Promise.all(machines.map((each) => each.run(race)))).to.eql(
        range(3, () => range(100, (i) => i % 25)),
      )
      expect([await machines[1].decr('n'), await machines[1].get('n')]).to.eql([24.5, 24.5])
      expect(await machines[1].run((_, s) => s.top.getRemainingTTL('n'))).to.be.below(HOUR)
      await machines[0].set('text', '5')
      await rejects(machines[0].incr('text'), 'ERR_CACHE_NOT_A_NUMBER')
    })

    it('drops its copies when its subscription was cut', async () => {
      const a = await machine()
      await a.set('k', 1)
      await a.run((_, s) => s.top.set("the application's", 1))
      await everywhere('CLIENT', 'KILL', 'TYPE', 'pubsub')
      await until(async () => (await a.copy('k')) === undefined)
      expect([await a.copy("the application's"), await until(() => a.get('k'))]).to.eql([1, 1])
    })
  })
}

describeWithRedis('Redis', function () {
  this.timeout(60_000)
  const stage = useStage()
  let redis
  const machine = (options) => machineOn(stage, { url: redis.url }, options)
  beforeEach(async () => (redis = await startRedis(stage)))

  for (const [name, after] of Object.entries({ delete: undefined, set: 'new', clear: undefined })) {
    it(`lets another machine's ${name} win over a compute`, async () => {
      const [a, b] = await Promise.all([machine(), machine()])
      await a.run(startCompute)
      await b[name](...({ delete: ['k'], set: ['k', 'new'] }[name] ?? []))
      expect(await a.run((_, s) => (s.gate('result').open('old'), s.getting))).to.equal('old')
      expect([await a.get('k'), await b.get('k')]).to.eql([after, after])
    })
  }

  const WRITES = { delete: ['k'], set: ['k', 'new'], clear: [] }
  for (const [write, args] of Object.entries(WRITES)) {
    it(`getOrSet gives a load that another machine's ${write} overtook to no later call`, async () => {
      const [a, b] = await Promise.all([machine(), machine()])
      await a.run(
        (cache, s) =>
          new Promise((started) => {
            s.getting = cache.getOrSet('k', () => (started(), s.gate('result')))
          }),
      )
      await b[write](...args)
      const later = (cache) => cache.getOrSet('k', () => 'new')
      // The later call on the leader's machine begins while the overtaken loader still runs.
      const onA = a.run((cache, s) => {
        const later = cache.getOrSet('k', () => 'new')
        s.gate('result').open('old')
        return Promise.all([s.getting, later])
      })
      expect(await Promise.all([onA, b.run(later)])).to.eql([['old', 'new'], 'new'])
      expect([await a.get('k'), await b.get('k')]).to.eql(['new', 'new'])
    })
  }

  it("lets another machine's delete win over a fill from Redis", async () => {
    const [a, b] = await Promise.all([machine(), machine()])
    await b.setMany({ k: 'old', witness: 1 })
    await a.run((_, s, url) => {
      const { LayeredCache } = s.require('hivecache/layers')
      const { redisLayer } = s.require('hivecache/redis')
      const validate = (key) => key !== 'k' || (s.gate('read').open(), s.gate('fill'))
      s.slow = new LayeredCache([{ layer: s.top, validate }, redisLayer({ url })], {
        timeout: 20_000,
      })
      s.getting = s.slow.get('k')
      return s.gate('read')
    }, redis.url)
    await until(async () => (await a.get('witness'), a.copy('witness')))
    // One message names both, so the witness shows when it has been acted on.
    await b.deleteMany(['k', 'witness'])
    await until(async () => (await a.copy('witness')) === undefined)
    expect(await a.run((_, s) => (s.gate('fill').open(true), s.getting))).to.equal('old')
    expect([await a.copy('k'), await a.get('k')]).to.eql([undefined, undefined])
  })

  it("counts a worker's near hits, and goes on down when a copy has gone", async () => {
    const { workers } = await stage.cluster(2)
    const [a, b] = [await machine({ actor: workers[0] }), await machine({ actor: workers[1] })]
    const thrice = () => a.run((cache, s) => Promise.all(s.range(3, () => cache.get('k'))))
    await a.set('k', 1)
    expect([await a.get('k'), await thrice()]).to.eql([1, [1, 1, 1]])
    await b.run((_, s) => s.top.delete('k'))
    expect([await thrice(), await a.get('none')]).to.eql([[1, 1, 1], undefined])
    expect((await a.stats()).layers.map(({ hits, misses }) => [hits, misses])).to.eql([
      [4, 4],
      [3, 1],
    ])
    expect(await a.run(async (_, s) => (await s.top.stats()).client.nearHits)).to.equal(4)

    await a.run((_, s) => s.top.close())
    expect([await a.get('k'), (await a.stats()).layers[0].hits]).to.eql([1, 4])
  })

  it('makes one write of the sets of one turn, each with its own TTL and its own bad value', async () => {
    const a = await machine()
    await redis.command('CONFIG', 'RESETSTAT')
    const codes = await a.run(async (cache, s) => {
      const sets = s.range(20, (i) => cache.set(i, i === 7 ? () => {} : i, { ttl: i * 3_600_000 }))
      const results = await Promise.allSettled(sets)
      return results.flatMap(({ reason }, i) => (reason ? [i, reason.code] : []))
    })
    expect(codes).to.eql([7, 'ERR_CACHE_INVALID_VALUE'])
    expect(await redis.command('INFO', 'commandstats')).to.include('cmdstat_eval:calls=1,')
    expect(await redis.command('PTTL', 'hivecache:{0}')).to.equal(-1)
    expect(await redis.command('PTTL', 'hivecache:{19}')).to.be.within(18 * HOUR, 19 * HOUR)
    expect([await a.copy(19), await a.copy(7)]).to.eql([19, undefined])

    await redis.kill()
    const failed = await a.run(async (cache, s) =>
      (await Promise.allSettled(s.range(3, (i) => cache.set(i, i)))).map(
        ({ reason }) => reason?.code,
      ),
    )
    expect(failed).to.eql(range(3, () => 'ERR_CACHE_LAYER'))
  })

  it('keeps sets that are written together in order with other writes, and with close', async () => {
    const [a, b] = await Promise.all([machine(), machine()])
    await a.run((cache) => {
      void Promise.all([
        cache.set('gone', 1),
        cache.set('twice', 1),
        cache.set('twice', 2),
        cache.deleteMany(['gone', 'back']),
        cache.set('back', 1),
        cache.set('count', 5),
        cache.incr('count'),
        cache.set('last', 1),
        cache.set('here', 1, { layers: [0] }),
      ])
      return cache.close()
    })
    const keys = ['gone', 'twice', 'back', 'count', 'last', 'here']
    const expected = [undefined, 2, 1, 6, 1, undefined]
    expect(await b.getMany(keys)).to.eql(expected)
    for (const [i, key] of keys.slice(0, -1).entries())
      expect(await a.copy(key), key).to.be.oneOf([expected[i], undefined])
    expect(await a.copy('here')).to.equal(1)
  })

  it('renews the lock of a slow compute, and lets that of a dead one run out', async () => {
    const [a, b] = await Promise.all(range(2, () => machine({ redis: { lockTimeout: 4500 } })))
    await a.run(startCompute)
    const waiting = b.run((cache) => cache.get('k', { compute: () => 'second' }))
    await sleep(5500)
    expect((await b.stats()).computes).to.equal(0)
    await a.actor.kill()
    expect(await waiting).to.equal('second')
  })

  it('leaves no lock behind at close', async () => {
    await (
      await machine({ ttl: HOUR })
    ).run(async (cache, s) => {
      await new Promise((started) =>
        cache.keepFresh('a', { compute: () => new Promise(() => started()) }),
      )
      await s.rejects(cache.get('b', { compute: () => Promise.reject(new Error('no')) }))
      await cache.close()
    })
    expect(await redis.command('KEYS', '*')).to.eql([])
  })

  it("counts a copy's life from before a write that was slow, and asks a layer above for clear", async () => {
    expect(
      () => new LayeredCache([{ get() {}, set() {} }, redisLayer({ url: redis.url })]),
    ).to.throw('delete and clear')
    const source = {
      get: () => 1,
      getRemainingTTL: () => (
        redis.signal('SIGSTOP'),
        setTimeout(redis.signal, 1000, 'SIGCONT'),
        HOUR
      ),
    }
    const cache = new LayeredCache([redisLayer({ url: redis.url }), source], { timeout: 20_000 })
    await cache.get('k').finally(() => cache.close())
    expect(await redis.command('PTTL', 'hivecache:{"k"}')).to.be.within(HOUR / 2, HOUR - 900)
  })

  it('refreshes a key in one process of the fleet', async () => {
    const machines = await Promise.all(range(3, () => machine({ ttl: 4000 })))
    const start = (cache, s) => {
      s.times = []
      cache.keepFresh('k', { ahead: 2000, compute: () => s.sleep(20, s.times.push(Date.now())) })
    }
    await Promise.all(machines.map((each) => each.run(start)))
    const times = async () =>
      (await Promise.all(machines.map((each) => each.run((_, s) => s.times)))).flat().sort()
    await until(async () => (await times()).length >= 5)
    const all = await times()
    const gaps = range(4, (i) => all[i + 1] - all[i]).sort((a, b) => a - b)
    // A stall shortens one gap. A second refresher would leave some under half of the period.
    expect(gaps[0]).to.be.above(1050)
    expect(gaps[1]).to.be.above(1800)
  })

  it('falls through while Redis refuses and while it hangs, and recovers from both', async () => {
    const a = await machine({ timeout: 1000, cooldown: 100 })
    const computed = (key) =>
      a.run((cache, s, key) => cache.get(key, { compute: () => 'computed' }), key)
    const recovered = () =>
      until(() =>
        a.set('up', 1).then(
          () => true,
          () => false,
        ),
      )
    const filled = () =>
      a.setMany({ kept: 1, k: 1 }).then(
        () => a.copy('kept'),
        () => false,
      )
    await until(async () => (await redis.command('PUBSUB', 'CHANNELS')).length > 0 && filled())

    await redis.kill()
    expect([await a.get('kept'), await computed('first')]).to.eql([1, 'computed'])
    await rejects(a.delete('k'), 'ERR_CACHE_LAYER', /'redis'/)
    expect(await a.copy('k')).to.equal(undefined)
    await redis.start()
    await until(async () => (await a.copy('kept')) === undefined)
    await recovered()

    redis.signal('SIGSTOP')
    expect(await computed('second')).to.equal('computed')
    await rejects(a.set('late', 1), 'ERR_CACHE_LAYER', /No answer in 1000 ms/)
    await rejects(a.delete('second'), 'ERR_CACHE_LAYER', /No answer in 1000 ms/)
    await rejects(a.clear(), 'ERR_CACHE_LAYER')
    redis.signal('SIGCONT')
    await recovered()
    expect((await a.stats()).layers[1].timeouts).to.be.above(0)
  })

  it('starts while Redis is down, and notices a link that has gone silent', () =>
    withProxy(redis, async ({ url, silence }) => {
      await redis.kill()
      const a = await machineOn(stage, { url }, { timeout: 1000, cooldown: 100 })
      await redis.start()
      const b = await machine()
      await b.set('k', 1)
      await until(
        async () => (await redis.command('PUBSUB', 'NUMSUB', 'hivecache:changes'))[1] === 2,
      )
      await until(async () => (await a.get('k'), await sleep(100), a.copy('k')))
      silence()
      await b.set('k', 2)
      await until(async () => (await a.get('k')) === 2, 30_000)
    }))

  it("keeps a machine's copies when a worker joins, and drops them when nobody was listening", async () => {
    const { primary, workers } = await stage.cluster(2)
    const first = await machine({ actor: workers[0] })
    await first.set('k', 1)
    expect(await (await machine({ actor: workers[1] })).copy('k')).to.equal(1)
    await Promise.all(workers.map((worker) => worker.kill()))
    await (await machine()).set('k', 2)
    expect(await (await machine({ actor: await primary.fork() })).get('k')).to.equal(2)
  })

  it('keeps its copies out of a snapshot, which has all other entries', async () => {
    const snapshot = stage.file('snapshot')
    const daemon = await stage.daemon('test', { snapshot })
    const a = await machine({ top: { name: 'test', autostart: false } })
    await a.set('copy', 1)
    await a.run((_, s) => s.top.set('own', 2, { tags: ['t'] }))
    expect(await a.copy('copy')).to.equal(1)
    await daemon.run((s) => s.server.close())
    await stage.daemon('test', { snapshot })
    expect([await a.copy('own'), await a.copy('copy'), await a.get('copy')]).to.eql([
      2,
      undefined,
      1,
    ])
  })

  it("leaves a sibling's write in the machine's cache, and ends overlapping ones as Redis does", async () => {
    const { workers } = await stage.cluster(2)
    const siblings = [
      await machine({ actor: workers[0] }),
      await machine({ actor: workers[1] }),
      await machine(),
    ]
    await siblings[0].set('kept', 1)
    const churn = (cache, s, id) =>
      Promise.all(
        s.range(40, (i) =>
          s.sleep(i % 4).then(() => (i % 3 ? cache.get('k') : cache.set('k', `${id} ${i}`))),
        ),
      )
    for (const round of range(40)) {
      await Promise.all(
        siblings.slice(0, 2 + (round % 2)).map((each, i) => each.run(churn, `${round} ${i}`)),
      )
      const last = JSON.parse(await redis.command('GET', 'hivecache:{"k"}'))
      if (round % 2 === 0)
        expect([await siblings[0].get('k'), await siblings[1].get('k')]).to.eql([last, last])
      for (const each of siblings) await until(async () => (await each.get('k')) === last)
    }
    expect(await siblings[1].copy('kept')).to.equal(1)
  })

  it("drops the machine's copy when a writer dies between Redis and the owner", async () => {
    const { workers } = await stage.cluster(2)
    const [writer, reader] = [
      await machine({ actor: workers[0] }),
      await machine({ actor: workers[1] }),
    ]
    await writer.set('k', 'old')
    void writer.run(async (cache, s) => {
      const { SharedDriver } = await s.import('../../dist/esm/layers/drivers/shared-driver.js')
      SharedDriver.prototype.write = () => process.kill(process.pid, 'SIGKILL')
      await cache.set('k', 'new')
    })
    await until(async () => (await reader.get('k')) === 'new')
  })

  describe('a set that reaches Redis before the owner has read its hold', () => {
    let primary, writer, reader
    const inRedis = (value) => async () =>
      (await redis.command('GET', 'hivecache:{"k"}')) === JSON.stringify(value)

    beforeEach(async () => {
      const cluster = await stage.cluster(2)
      primary = cluster.primary
      writer = await machine({ actor: cluster.workers[0] })
      reader = await machine({ actor: cluster.workers[1] })
      await writer.set('k', 'old')
    })

    for (const [deleted, copy] of [
      ['k', undefined],
      ['another key', 'new'],
    ]) {
      it(`${copy ? 'stores' : 'drops'} the machine's copy if ${deleted} was deleted meanwhile`, async () => {
        const [blocked, released] = [stage.file('blocked'), stage.file('released')]
        const deleting = primary.run(
          async (s, key, blocked, released) => {
            const cache = await s.SharedCache.open()
            const { existsSync, writeFileSync } = s.require('fs')
            writeFileSync(blocked, '')
            while (!existsSync(released));
            await cache.delete(key)
          },
          deleted,
          blocked,
          released,
        )
        await until(() => existsSync(blocked))
        const writing = writer.set('k', 'new')
        await until(inRedis('new'))
        writeFileSync(released, '')
        await Promise.all([deleting, writing])
        expect(await reader.copy('k')).to.equal(copy)
      })
    }

    it("drops the machine's copy if the writer is killed meanwhile", async () => {
      await reader.close()
      await primary.pause()
      writer.set('k', 'new').catch(() => {})
      await until(inRedis('new'))
      await writer.actor.kill()
      primary.signal('SIGCONT')
      await until(async () => (await reader.copy('k')) === undefined)
    })
  })

  const DEPARTURES = {
    'was killed': (writer) => writer.actor.kill(),
    'gave up and closed': async (writer, writing) => {
      await rejects(writing, 'ERR_CACHE_LAYER')
      await writer.close()
    },
  }
  for (const [how, depart] of Object.entries(DEPARTURES)) {
    it(`drops the machine's copy when a write lands after its writer ${how}`, () =>
      withProxy(redis, async ({ url, delayScript }) => {
        const { workers } = await stage.cluster(3)
        const writer = await machineOn(
          stage,
          { url },
          { actor: workers[0], redis: { timeout: 2000 } },
        )
        const [reader, filler] = [
          await machine({ actor: workers[1] }),
          await machine({ actor: workers[2] }),
        ]
        await reader.set('k', 'old')
        const delayed = delayScript()
        const writing = writer.set('k', 'late')
        writing.catch(() => {})
        const land = await delayed
        await depart(writer, writing)
        await until(async () => (await reader.copy('k')) !== 'old')
        // By a process that then leaves, so that the reader has had no reason to ask the owner.
        await filler.set('k', 'between')
        await filler.actor.kill()
        expect(await reader.get('k')).to.equal('between')
        land()
        await until(async () => (await reader.get('k')) === 'late')
      }))
  }

  it('reads the values of format 1, and takes what is not ours for a miss', async () => {
    const stored = JSON.parse(
      readFileSync(join(ROOT, 'test/fixtures/version-1.redis.json'), 'utf8'),
    )
    await redis.command('MSET', ...stored.flat(), 'hivecache:{"foreign"}', 'not JSON')
    await redis.command('LPUSH', 'hivecache:{"list"}', 'x')
    const a = await machine()
    const found = await a.getMany([...SAMPLES.map(([key]) => key), 'foreign', 'list'])
    expect(found).to.eql([...SAMPLES.map(([, value]) => value), undefined, undefined])
    expect((await a.stats()).layers[1]).to.include({ errors: 1, available: true })
  })

  it('shows no password', async () => {
    const password = 's3cret/pa ss'
    const locked = await startRedis(stage, { password })
    const good = await machineOn(stage, { url: locked.url })
    await good.set('k', 1)
    const bad = await machineOn(stage, { url: locked.url.replace('s3cret', 's3cretX') })
    await locked.kill()
    const shown = [
      await rejects(good.set('k', 1)),
      await rejects(bad.set('k', 1)),
      await bad.run((_, s) => s.failures),
    ]
    expect(shown[2].join()).to.include('WRONGPASS')
    shown.push(
      await good.run((cache, s) =>
        s.require('util').inspect([cache, cache.layer(1)], { depth: 9 }),
      ),
    )
    for (const make of [
      () => redisLayer({ url: 'http://:s3cret@[' }),
      () => redisLayer(locked.url),
      () => redisLayer({ client: locked.url }),
      () => new LayeredCache([locked.url]),
      () => new LayeredCache([{ url: locked.url }]),
    ]) {
      shown.push(await rejects(Promise.resolve().then(make), 'ERR_CACHE_INVALID_OPTION'))
    }
    expect(inspect(shown, { depth: 9, maxStringLength: null })).to.not.include('s3cret')
  })

  it('lets a program end without close, with Redis up or down', async () => {
    const program = async () => {
      const layers = [new Map(), require('hivecache/redis').redisLayer({ url: process.env.URL })]
      const cache = new (require('hivecache/layers').LayeredCache)(layers, {
        compute: () => 'done',
        ttl: 1e6,
        timeout: 20_000,
      })
      cache.on('failure', () => {}).keepFresh('other')
      console.log(await cache.get('k'))
    }
    for (const step of [() => {}, () => redis.kill()]) {
      await step()
      expect(await stage.script(program, { env: { URL: redis.url } })).to.include({
        code: 0,
        stdout: 'done\n',
        stderr: '',
      })
    }
  })
})

describeWithRedis('classes in Redis', () => {
  const stage = useStage()

  it("come back as instances, by the layer's own list or that of the cache above it", async () => {
    const { url } = await startRedis(stage)
    const top = new SharedCache({ mode: 'local', namespace: 'classes', classes: CLASSES })
    const [inheriting, listing] = [
      [{ layer: top }, redisLayer({ url })],
      [redisLayer({ url, classes: CLASSES })],
    ].map((layers) => new LayeredCache(layers, { timeout: 20_000 }))
    try {
      await listing.set('a', makeOrder())
      const found = [await inheriting.get('a'), await inheriting.get('a')]
      found.push(await inheriting.getOrSet('b', makeOrder), await listing.get('b'))
      expect(found.map(describeOrder)).to.eql(range(4, () => ORDER))
    } finally {
      await Promise.all([inheriting.close(), listing.close()])
      await top.destroy()
    }
  })
})
