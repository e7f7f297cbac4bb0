/** Real servers are made to give each error reply. Every cache here has a store of its own, as a machine does. */
import { once } from 'node:events'
import { readFileSync, rmSync } from 'node:fs'
import { connect, createServer } from 'node:net'
import { join } from 'node:path'
import { expect } from 'chai'
import { SharedCache } from 'hivecache'
import { LayeredCache } from 'hivecache/layers'
import { redisLayer } from 'hivecache/redis'
import { createClient, createCluster } from 'redis'
import { verdictOn } from '../../dist/esm/redis/replies.js'
import { describeWithRedis, isRedis6, startRedis, startRedisCluster } from '../support/redis.js'
import { ROOT, useStage } from '../support/stage.js'
import { range, rejects, until } from '../support/tools.js'

const HOUR = 3_600_000
const KEYS = range(30, (i) => `key ${i}`)
const nameOf = (key) => `hivecache:{"${key}"}`
const succeeds = (promise) =>
  promise.then(
    () => true,
    () => false,
  )
const outcomes = async (calls) =>
  (await Promise.allSettled(calls)).map(({ reason }) => reason?.code ?? 'done')

describe('an error reply', () => {
  const inScript = 'ERR Error running script (call to f_1028a5): @user_script:4: @user_script: 4: '
  const REPLIES = {
    [`${inScript}-READONLY You can't write against a read only replica.`]: 'reconnect',
    [`${inScript}-OOM command not allowed when used memory > 'maxmemory'.`]: 'fail',
    'REDIRECT 127.0.0.1:1': 'reconnect',
    "NOPERM User app has no permissions to access the 'k' key": 'split',
    'NOPERM No permissions to access a key script: 1028a5, on @user_script:4.': 'fail',
    'BUSYKEY Target key name already exists.': 'fail',
    'EXECABORT Transaction discarded because of: LOADING': 'fail',
    'Socket closed unexpectedly': 'fail',
  }
  it('is understood as other versions of the server word it', () => {
    for (const [text, action] of Object.entries(REPLIES))
      expect(verdictOn(new Error(text)).action, text).to.equal(action)
  })
})

describeWithRedis('error replies of Redis', function () {
  this.timeout(60_000)
  let cleanUps = []
  afterEach(async () => {
    for (const cleanUp of cleanUps.reverse()) await cleanUp()
    cleanUps = []
  })
  const stage = useStage()
  let stores = 0

  async function machine(connection, options) {
    const top = new SharedCache({ mode: 'local', namespace: `replies ${stores++}` })
    const cache = new LayeredCache([top, redisLayer(connection)], {
      timeout: 20_000,
      cooldown: HOUR,
      ...options,
    })
    const failures = []
    cache.on('failure', (error) => failures.push(error.message))
    cleanUps.push(() => cache.close().then(() => top.destroy()))
    await cache.has('ready')
    return Object.assign(cache, { top, failures, redis: cache.layer('redis') })
  }

  /** A connection that stays open, for faults that keep new ones out. */
  async function adminOf({ url }) {
    const client = createClient({ url, RESP: 2, socket: { reconnectStrategy: false } })
    await client.on('error', () => {}).connect()
    cleanUps.push(() => client.isOpen && client.destroy())
    return (...args) => client.sendCommand(args.map(String))
  }

  async function clusterClientOf([{ url }]) {
    const client = createCluster({ rootNodes: [{ url }] })
    await client.on('error', () => {}).connect()
    cleanUps.push(() => client.destroy())
    return client
  }

  /** An address whose new connections lead to `endpoint.target`, as a name in DNS does. */
  async function endpointOf(target) {
    const endpoint = { target }
    const sockets = []
    const server = createServer((near) => {
      const far = connect(endpoint.target.port, '127.0.0.1')
      sockets.push(near, far)
      near.on('error', () => far.destroy()).pipe(far)
      far.on('error', () => near.destroy()).pipe(near)
    })
    await once(server.listen(0, '127.0.0.1'), 'listening')
    cleanUps.push(() => (sockets.forEach((socket) => socket.destroy()), server.close()))
    return Object.assign(endpoint, { url: `redis://127.0.0.1:${server.address().port}` })
  }

  const refusals = async (admin, code) =>
    Number(
      new RegExp(`errorstat_${code}:count=(\\d+)`).exec(await admin('INFO', 'errorstats'))?.[1] ??
        0,
    )

  /** Both machines get a copy of k. */
  async function share(a, b, value) {
    await until(() => succeeds(a.set('k', value)))
    await until(async () => (await b.get('k')) === value && (await b.top.peek('k')) === value)
  }

  async function expectRecovery(a, b) {
    await share(a, b, 'after')
    await share(b, a, 'last')
  }

  async function useEveryMethod(a, b) {
    await a.setMany(KEYS.map((key) => [key, key]))
    expect(await b.getMany(KEYS)).to.eql(KEYS)
    await Promise.all([a.set('x', 1), a.set('y', 1), a.set('x', 2), a.incr('x')])
    expect(await a.redis.getMany(['x', 'y'])).to.eql([3, 1])
    expect(await a.getMany(['p', 'q'], { compute: (key) => key, ttl: HOUR })).to.eql(['p', 'q'])
    expect(await a.refresh('p', { compute: () => 'fresh', ttl: HOUR })).to.equal('fresh')
    expect(await b.syncMany(['p', 'q'])).to.eql(['fresh', 'q'])
    expect([await a.deleteMany(['x', 'y', 'z']), await a.redis.size()]).to.eql([2, KEYS.length + 2])
    await a.clear()
    await until(async () => !(await b.hasMany(KEYS)).includes(true))
    await expectRecovery(a, b)
    expect([await a.redis.size(), a.failures, b.failures]).to.eql([1, [], []])
  }

  const WRITE_FAULTS = {
    OOM: async (admin) => {
      await admin('CONFIG', 'SET', 'maxmemory', 1)
      return () => admin('CONFIG', 'SET', 'maxmemory', 0)
    },
    NOREPLICAS: async (admin) => {
      await admin('CONFIG', 'SET', 'min-replicas-to-write', 1)
      return () => admin('CONFIG', 'SET', 'min-replicas-to-write', 0)
    },
    MISCONF: async (admin, redis) => {
      rmSync(stage.file(`redis-${redis.port}`), { recursive: true })
      await admin('CONFIG', 'SET', 'save', '3600 1')
      await admin('BGSAVE')
      await until(async () => /rdb_last_bgsave_status:err/.test(await admin('INFO')))
      return () => admin('CONFIG', 'SET', 'save', '')
    },
  }
  for (const [code, begin] of Object.entries(WRITE_FAULTS)) {
    it(`${code} fails writes and locks, and hits are still served`, async function () {
      // Redis 6.2.6 lets a script write however few replicas there are.
      if (isRedis6 && code === 'NOREPLICAS') this.skip()
      const redis = await startRedis(stage)
      const [a, b] = [await machine({ url: redis.url }), await machine({ url: redis.url })]
      await a.setMany(KEYS.map((key) => [key, key]))
      await share(a, b, 'before')
      const end = await begin(await adminOf(redis), redis)

      const compute = () => 'computed'
      expect(await b.get('cold', { compute })).to.equal('computed')
      for (const write of [
        () => b.set('k', 'refused'),
        () => b.incr('n'),
        () => b.refresh('r', { compute }),
      ])
        await rejects(write(), 'ERR_CACHE_LAYER', new RegExp(code))
      expect(await b.getMany([...KEYS, 'k'], { compute })).to.eql([...KEYS, 'before'])
      await end()
      await expectRecovery(a, b)
    })
  }

  it('deletes and clears on a full server', async () => {
    const redis = await startRedis(stage)
    const [a, b] = [await machine({ url: redis.url }), await machine({ url: redis.url })]
    await a.setMany({ x: 1, y: 2 })
    await share(a, b, 'before')
    await redis.command('CONFIG', 'SET', 'maxmemory', 1)
    expect(await a.delete('k')).to.equal(true)
    await until(async () => (await b.get('k')) === undefined)
    await a.clear()
    expect([await redis.command('DBSIZE'), a.failures]).to.eql([0, []])
  })

  it('works after a restart and a flush of the scripts, and keeps writes in order', async () => {
    const redis = await startRedis(stage)
    const [a, b] = await Promise.all(range(2, () => machine({ url: redis.url }, { cooldown: 50 })))
    await share(a, b, 'before')
    await redis.kill()
    await redis.start()
    await until(async () => (await b.top.peek('k')) === undefined)
    await expectRecovery(a, b)

    await redis.command('SCRIPT', 'FLUSH')
    a.failures.length = 0
    const compute = () => 'computed'
    const calls = [a.get('cold', { compute }), a.set('n', 10), ...range(5, () => a.incr('n'))]
    expect(await Promise.all(calls)).to.eql(['computed', undefined, 11, 12, 13, 14, 15])
    expect([await redis.command('GET', nameOf('cold')), a.failures]).to.eql(['"computed"', []])
    expect(await refusals(redis.command, 'NOSCRIPT')).to.be.above(0)
  })

  const docs = readFileSync(join(ROOT, 'docs/redis-errors.md'), 'utf8')
  const DOCUMENTED = /^ACL SETUSER app (.*)/m.exec(docs)[1]
  const USERS = {
    'the documented ACL': DOCUMENTED,
    'the documented ACL without TIME': `${DOCUMENTED} -time`,
    'categories that lack TIME':
      'on >secret ~* &* +@read +@write +@keyspace +@scripting +@pubsub +@connection',
  }
  async function userOf(redis, rules) {
    await redis.command('ACL', 'SETUSER', 'app', ...rules.split(' '))
    return { url: redis.url.replace('//', '//app:secret@') }
  }
  for (const [title, rules] of Object.entries(USERS)) {
    it(`has every method under ${title}`, async () => {
      const redis = await startRedis(stage)
      const user = await userOf(redis, rules)
      const a = await machine(user)
      await useEveryMethod(a, await machine(user))
      await a.get('timed', { compute: () => 1, ttl: HOUR })
      expect(await redis.command('PTTL', nameOf('timed'))).to.be.within(0.9 * HOUR, HOUR)
    })
  }

  it('ends overlapping sets as Redis does, when only some writers have TIME', async () => {
    const redis = await startRedis(stage)
    const user = await userOf(redis, `${DOCUMENTED} -time`)
    const a = await machine(user)
    const others = [user, { url: redis.url }].map(
      (connection) => new LayeredCache([a.top, redisLayer(connection)], { timeout: 20_000 }),
    )
    cleanUps.push(() => Promise.all(others.map((other) => other.close())))
    for (const round of range(60)) {
      const writers = [a, ...others].filter((_, i) => i !== round % 4)
      await Promise.all(writers.map((writer, i) => writer.set('k', `${round} ${i}`)))
      expect(await a.get('k')).to.equal(await a.redis.get('k'))
    }
  })

  it("fails only the denied key of a batch, and only its caller's set", async () => {
    const redis = await startRedis(stage)
    const rules = 'on >secret ~hivecache:{[01]} ~hivecache:{"[rxy]* &* +@all'
    const a = await machine(await userOf(redis, rules))
    const sets = ['x', 'denied', 'y'].map((key) => a.set(key, key))
    expect(await outcomes(sets)).to.eql(['done', 'ERR_CACHE_LAYER', 'done'])
    expect(await a.top.peek('denied')).to.equal(undefined)
    expect(await a.redis.getMany(['x', 'denied', 'y'])).to.eql(['x', undefined, 'y'])
    await rejects(a.syncMany(['x', 'denied']), 'ERR_CACHE_LAYER', /NOPERM/)
    expect(await a.getMany(['denied', 'x2'], { compute: () => 1 })).to.eql([1, 1])
    expect(await a.redis.get('x2')).to.equal(1)

    // The refused batch has an earlier write of x, which must not land after the later one.
    const [, , later] = await outcomes([a.set('x', 1), a.set('denied', 1), a.set('x', 2)])
    expect([later, await a.redis.get('x'), await a.get('x')]).to.eql(['done', 2, 2])
  })

  it("takes another program's list for a miss, and replaces it", async () => {
    const redis = await startRedis(stage)
    const a = await machine({ url: redis.url })
    await redis.command('LPUSH', nameOf('k'), 'x')
    expect([await a.has('k'), await a.get('k'), a.failures]).to.eql([false, undefined, []])
    await rejects(a.incr('k'), 'ERR_CACHE_NOT_A_NUMBER')
    await a.set('k', 1)
    expect(await a.redis.get('k')).to.equal(1)
  })

  for (const [code, servesStale] of Object.entries({ READONLY: 'yes', MASTERDOWN: 'no' })) {
    it(`follows its endpoint to the new primary after ${code}`, async () => {
      const [old, next] = [await startRedis(stage), await startRedis(stage)]
      const endpoint = await endpointOf(old)
      const a = await machine({ url: endpoint.url })
      const b = await machine({ url: next.url })
      await a.set('k', 'before')
      await b.set('k', 'unheard')
      // The old primary never catches up, so a subscription that stayed there would hear nothing.
      await next.command('CONFIG', 'SET', 'repl-diskless-sync-delay', 3600)
      await old.command('CONFIG', 'SET', 'replica-serve-stale-data', servesStale)
      await old.command('REPLICAOF', '127.0.0.1', next.port)
      endpoint.target = next

      expect(await a.incr('n')).to.equal(1)
      expect(await next.command('GET', nameOf('n'))).to.equal('1')
      // Redis 6.2 counts an error inside a script as ERR.
      const counted = isRedis6 && code === 'READONLY' ? 'ERR' : code
      expect(await refusals(old.command, counted)).to.be.above(0)
      await until(async () => (await a.get('k')) === 'unheard')
      await expectRecovery(a, b)
    })
  }

  it('waits out BUSY, counts once, and retries no write that a later one has followed', async () => {
    const redis = await startRedis(stage)
    const [a, admin, hog] = [
      await machine({ url: redis.url }),
      await adminOf(redis),
      await adminOf(redis),
    ]
    await admin('CONFIG', 'SET', 'lua-time-limit', 1)
    const hogging = hog('EVAL', 'while true do end', 0).catch(() => {})
    await until(async () => !(await succeeds(admin('PING'))))
    const [first, ...rest] = [a.set('k', 1), a.set('k', 2), a.incr('n')]
    await rejects(first, 'ERR_CACHE_LAYER', /BUSY/)
    await admin('SCRIPT', 'KILL')
    await Promise.all([hogging, ...rest])
    expect([await a.getMany(['k', 'n']), await a.redis.getMany(['k', 'n'])]).to.eql([
      [2, 1],
      [2, 1],
    ])
  })

  it('falls through while the server is LOADING, and recovers', async function () {
    // Redis 6.2 has no option that makes it answer during so small a load.
    if (isRedis6) this.skip()
    const redis = await startRedis(stage)
    await redis.command('EVAL', "for i = 1, 20000 do redis.call('SET', 'f' .. i, i) end", 0)
    await redis.command('SAVE')
    await redis.kill()
    const slowly = '--key-load-delay 5000 --loading-process-events-interval-bytes 1024'.split(' ')
    const place = [
      '--port',
      `${redis.port}`,
      '--bind',
      '127.0.0.1',
      '--dir',
      stage.file(`redis-${redis.port}`),
    ]
    stage.spawn('redis-server', [...place, '--save', '', ...slowly])
    const admin = await until(() => adminOf(redis).catch(() => {}))
    const [a, b] = await Promise.all(range(2, () => machine({ url: redis.url }, { cooldown: 50 })))
    expect(await a.get('cold', { compute: () => 1 })).to.equal(1)
    expect(a.failures.join()).to.include('LOADING')
    await admin('CONFIG', 'SET', 'key-load-delay', 0)
    await expectRecovery(a, b)
  })

  const REFUSED_CONNECTIONS = {
    'max number of clients': [
      ['CONFIG', 'SET', 'maxclients', 1],
      ['CONFIG', 'SET', 'maxclients', 100],
    ],
    WRONGPASS: [
      ['ACL', 'SETUSER', 'app', 'off'],
      ['ACL', 'SETUSER', 'app', 'on'],
    ],
    NOAUTH: [
      ['CONFIG', 'SET', 'requirepass', 'new'],
      ['CONFIG', 'SET', 'requirepass', ''],
    ],
  }
  for (const [words, [begin, end]] of Object.entries(REFUSED_CONNECTIONS)) {
    it(`reports "${words}", and recovers`, async () => {
      const redis = await startRedis(stage)
      const user = words === 'WRONGPASS' ? await userOf(redis, DOCUMENTED) : { url: redis.url }
      const [a, b] = await Promise.all(
        range(2, () => machine(user, { timeout: 1000, cooldown: 50 })),
      )
      const admin = await adminOf(redis)
      await share(a, b, 'before')
      await admin(...begin)
      for (const type of ['normal', 'pubsub']) await admin('CLIENT', 'KILL', 'TYPE', type)
      await until(async () => {
        await rejects(a.set('k', 'refused'), 'ERR_CACHE_LAYER')
        return a.failures.join().includes(words)
      })
      await admin(...end)
      await expectRecovery(a, b)
    })
  }

  it('has every method on one endpoint that enforces hash slots, and outlasts CLUSTERDOWN', async () => {
    const redis = await startRedis(stage, { cluster: true })
    await redis.command('CONFIG', 'SET', 'cluster-require-full-coverage', 'no')
    await redis.command('CLUSTER', 'ADDSLOTS', ...range(16_384))
    await until(async () => /cluster_state:ok/.test(await redis.command('CLUSTER', 'INFO')))
    const [a, b] = [await machine({ url: redis.url }), await machine({ url: redis.url })]
    await useEveryMethod(a, b)

    const slot = await redis.command('CLUSTER', 'KEYSLOT', nameOf('lost'))
    await redis.command('CLUSTER', 'DELSLOTS', slot)
    const [waiting, other] = [a.set('lost', 1), a.set('other', 2)]
    const outcome = outcomes([waiting, other])
    await until(() => refusals(redis.command, 'CLUSTERDOWN'))
    await redis.command('CLUSTER', 'ADDSLOTS', slot)
    expect([await outcome, await b.getMany(['lost', 'other'])]).to.eql([
      ['done', 'done'],
      [1, 2],
    ])

    await redis.command('CLUSTER', 'DELSLOTS', slot)
    expect([await b.redis.get('lost'), await b.redis.get('other')]).to.eql([undefined, 2])
  })

  it('in a cluster of three, outlasts TRYAGAIN, explains MOVED, and does without a node', async () => {
    const nodes = await startRedisCluster(stage)
    const connection = { client: await clusterClientOf(nodes) }
    const a = await machine(connection)
    const slotOf = (key) => nodes[0].command('CLUSTER', 'KEYSLOT', nameOf(key))
    const homes = (await Promise.all(KEYS.map(slotOf))).map((slot) => Math.floor(slot / 5462))
    const [living, lost] = [
      KEYS.filter((_, i) => homes[i] < 2),
      KEYS.filter((_, i) => homes[i] === 2),
    ]
    await a.setMany(KEYS.map((key) => [key, 1]))

    const [moving] = lost
    const slot = await slotOf(moving)
    await nodes[2].command(
      'CLUSTER',
      'SETSLOT',
      slot,
      'MIGRATING',
      await nodes[0].command('CLUSTER', 'MYID'),
    )
    expect([await a.redis.getMany([moving, living[0]]), a.failures]).to.eql([[1, 1], []])
    const counting = a.incr(moving)
    // Redis 6.2 says ASK even if only some of the keys have moved.
    await until(() => refusals(nodes[2].command, isRedis6 ? 'ASK' : 'TRYAGAIN'))
    await nodes[2].command('CLUSTER', 'SETSLOT', slot, 'STABLE')
    expect(await counting).to.equal(2)

    const astray = await machine({ url: nodes[0].url }, { timeout: 1000 })
    await until(async () =>
      /MOVED.*cluster client/.test((await rejects(astray.set(moving, 0))).message),
    )

    // Without a layer above there is no subscription, whose node could be the one that fails.
    const b = new LayeredCache([redisLayer(connection)], { timeout: 1500, cooldown: HOUR })
    const c = new LayeredCache([redisLayer(connection)], { timeout: 1500, cooldown: 50 })
    for (const cache of [b, c]) cleanUps.push(() => cache.close()) && cache.on('failure', () => {})
    nodes[2].signal('SIGSTOP')
    const sets = outcomes([b.set(living[0], 1), b.set(lost[1], 1)])
    const expected = homes.map((home) => (home < 2 ? 1 : undefined))
    expect(await Promise.all([b.getMany(KEYS), c.getMany(KEYS)])).to.eql([expected, expected])
    expect(await sets).to.eql(['done', 'ERR_CACHE_LAYER'])
    // Keys that were never tried skip the dead node too, once the layer knows whose they are.
    const timeouts = async () => (await b.stats()).layers[0].timeouts
    let round = 0
    await until(async () => {
      const [before, cold] = [await timeouts(), range(20, (i) => `cold ${round} ${i}`)]
      round++
      expect(await b.getMany(cold, { compute: (key) => key })).to.eql(cold)
      return (await timeouts()) === before
    })
    nodes[2].signal('SIGCONT')
    await until(async () => (await c.get(lost[2])) === 1)

    await nodes[2].kill()
    expect(await c.getMany(KEYS)).to.eql(expected)
    await rejects(c.clear(), 'ERR_CACHE_LAYER')
    expect(await c.hasMany(living)).to.not.include(true)
    await until(async () => (await a.top.peek(living[1])) === undefined)
    await nodes[2].start()
    await until(() => succeeds(c.set(lost[1], 'after')))
    await until(async () => (await a.get(lost[1])) === 'after')
  })
})
