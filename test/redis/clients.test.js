/** One suite for every client library and topology. */
import { cpSync, mkdirSync, symlinkSync } from 'node:fs'
import { createRequire } from 'node:module'
import { join } from 'node:path'
import { inspect } from 'node:util'
import { expect } from 'chai'
import { buildSync } from 'esbuild'
import { redisLayer } from 'hivecache/redis'
import { hashSlot } from '../../dist/esm/redis/topologies/hash-slot.js'
import { startEndpoint } from '../support/proxy.js'
import { CLIENTS, clientsOf, copied, succeeds, useMachines } from '../support/redis-clients.js'
import {
  describeWithRedis,
  makeCertificate,
  startRedis,
  startRedisCluster,
  startSentinel,
} from '../support/redis.js'
import { SAMPLES } from '../support/samples.js'
import { ROOT, useStage } from '../support/stage.js'
import { range, rejects, until } from '../support/tools.js'

const require = createRequire(import.meta.url)

// These servers take only TLS and a named user, and are announced at other ports than the clients use.
describeWithRedis('every Redis client', function () {
  this.timeout(60_000)
  const stage = useStage({ shared: true })
  const machine = useMachines()
  const endpoints = new Map()
  const settings = {}
  let single, nodes

  before(async () => {
    const tls = makeCertificate(stage)
    const secure = { tls, password: 'for-the-tests' }
    single = await startRedis(stage, secure)
    nodes = await startRedisCluster(stage, secure)
    const sentinel = await startSentinel(stage, single, {
      tls,
      password: 'watcher',
      primaryPassword: secure.password,
    })
    const map = {}
    for (const server of [single, ...nodes]) {
      await server.command('ACL', 'SETUSER', 'app', 'on', '>s3cret', '~*', '&*', '+@all')
      endpoints.set(server, await startEndpoint(server))
      map[`127.0.0.1:${server.port}`] = { host: '127.0.0.1', port: endpoints.get(server).port }
    }
    const user = { username: 'app', password: 's3cret', ca: tls.ca, map }
    settings.single = { ...user, database: 3, port: endpoints.get(single).port }
    settings.sentinel = { ...user, database: 3, port: sentinel.port, sentinelPassword: 'watcher' }
    settings.cluster = { ...user, port: endpoints.get(nodes[0]).port }
  })
  after(() => endpoints.forEach((endpoint) => endpoint.close()))

  it('computes hash slots as Redis does', async () => {
    for (const key of ['', 'plain', 'é☃', 'a{b}c', '{}{b}', 'a{{b}}', '}{', 'p:{"}{"}:lock'])
      expect(hashSlot(key), key).to.equal(await nodes[0].command('CLUSTER', 'KEYSLOT', key))
  })

  for (const [index, each] of CLIENTS.entries()) {
    describe(each.name, () => {
      const { topology } = each
      const peers = clientsOf(topology === 'cluster' ? 'cluster' : 'single')
      const peer = peers[(index + 4) % peers.length]
      const servers = () => (topology === 'cluster' ? nodes : [single])

      /** A library without key prefixes gets the same keys through the layer's prefix. */
      function layerOf({ create, topology, hasKeyPrefix }, keyPrefix, more) {
        const client = create({
          ...settings[topology],
          ...(hasKeyPrefix && { keyPrefix }),
          ...more,
        })
        return hasKeyPrefix ? { client } : { client, prefix: `${keyPrefix}hivecache` }
      }
      async function connected(kind, keyPrefix) {
        const layer = layerOf(kind, keyPrefix)
        await layer.client.connect()
        return machine(layer)
      }
      const inRedis = (script, ...args) =>
        Promise.all(
          servers().map((server) => {
            const select = topology === 'cluster' ? '' : "redis.call('SELECT', 3) "
            return server.command('EVAL', select + script, 0, ...args)
          }),
        ).then((replies) => replies.flat())

      it('keeps to its key prefix and database, and hears another library', async () => {
        const prefix = `[${index}]*:`
        const [a, b, other] = await Promise.all([
          connected(each, prefix),
          connected(peer, prefix),
          connected(each, `${index}x:`),
        ])
        const options = inspect(a.client.options, { depth: 3 })
        await other.cache.set('k', 'other')
        await a.cache.setMany(SAMPLES)
        expect(await b.cache.getMany(SAMPLES.map(([key]) => key))).to.eql(SAMPLES.map(([, v]) => v))
        expect(await a.cache.getOrSet('k', () => 1)).to.equal(1)
        expect(await inRedis("return redis.call('KEYS', '*')")).to.include(
          `${prefix}hivecache:{"k"}`,
        )
        await copied(b, 'k', 1)
        expect(await a.cache.incr('k')).to.equal(2)
        await copied(b, 'k', 2)
        await copied(a, 'k', 2)
        await b.cache.set('k', 3)
        await copied(a, 'k', 3)

        expect(await a.cache.layer(1).size()).to.equal(SAMPLES.length + 1)
        await a.cache.clear()
        await copied(b, 'k', undefined)
        expect([await b.cache.layer(1).size(), await other.cache.layer(1).size()]).to.eql([0, 1])
        expect([other.copies.get('k'), a.failures]).to.eql(['other', []])

        await a.cache.close()
        expect(inspect(a.client.options, { depth: 3 })).to.equal(options)
        expect(String(await (each.kind === 'legacy' ? a.client.v4 : a.client).get('x'))).to.equal(
          'null',
        )
      })

      it('takes a client that connects later, and never repeats a write whose reply is lost', async () => {
        const layer = layerOf(each, `once-${index}:`)
        const { cache, client } = machine(layer)
        await client.connect()
        expect(await cache.incr('n')).to.equal(1)
        for (const server of servers()) endpoints.get(server).loseReplies()
        const lost = rejects(cache.incr('n'), 'ERR_CACHE_LAYER')
        const read = "local k = redis.call('KEYS', ARGV[1])[1] return k and redis.call('GET', k)"
        await until(async () => (await inRedis(read, `once-${index}:*`)).includes('2'))
        for (const server of servers()) endpoints.get(server).cut()
        await lost
        await succeeds(() => cache.set('up', 1))
        expect(await cache.incr('n')).to.equal(3)
      })

      if (each.kind !== 'single') return

      it('says why it cannot connect, and shows no password', async () => {
        const causes = [
          [{ password: 's3cret-not' }, /WRONGPASS/],
          [{ database: 99 }, /out of range/],
          [{ ca: require('node:tls').rootCertificates[0] }, /self.signed/],
        ]
        for (const [wrong, cause] of causes) {
          const { cache } = machine(layerOf(each, 'refused:', wrong))
          const error = await rejects(cache.set('k', 1), 'ERR_CACHE_LAYER', cause)
          expect(inspect(error, { depth: 9 })).to.not.include('s3cret')
        }
      })

      it('uses the database that the client has selected', async () => {
        const { cache, client } = machine(layerOf(each, `selected-${index}:`, { database: 0 }))
        await client.connect()
        await client.select(3)
        await cache.set('first', 1)
        endpoints.get(single).cut()
        await succeeds(() => cache.set('second', 1))
        const keys = await inRedis("return redis.call('KEYS', ARGV[1])", `selected-${index}:*`)
        expect(keys).to.have.length(2)
      })
    })
  }
})

describeWithRedis('the choice of a Redis client', function () {
  this.timeout(60_000)
  const stage = useStage({ shared: true })
  const machine = useMachines()
  let redis
  before(async () => (redis = await startRedis(stage, { password: 's3cret/pa ss' })))

  it('gives each layer its own server', async () => {
    const second = await startRedis(stage)
    await machine({ url: redis.url }).cache.set('k', 'first')
    const client = await require('redis').createClient({ url: second.url }).connect()
    const [reader, writer] = [machine({ client }), machine({ url: second.url })]
    for (const value of [1, 2]) {
      await writer.cache.set('k', value)
      await copied(reader, 'k', value)
    }
    expect(await redis.command('GET', 'hivecache:{"k"}')).to.equal('"first"')
  })

  it('refuses anything else at once, by name', () => {
    const { createClient, createMultiDbClient } = require('redis')
    const { url } = redis
    const refused = [
      [new (class Memcached {})(), /got Memcached\./],
      [{ sendCommand() {} }, /got Object\./],
      [null, /got null\./],
      [url, /got String\. Give a URL as the option url/],
      [Promise.resolve(), /got Promise\. Await/],
      [createClient({ url }).legacy(), /got RedisLegacyClient\. Pass the client/],
      [createMultiDbClient({ databases: [{ options: { url } }] }).client, /got MultiDb/],
      [createClient({ url, keyPrefix: 'a{}' }), /empty hash tag/],
      [createClient({ url, keyPrefix: Buffer.from([255]) }), /UTF-8/],
    ]
    for (const [client, message] of refused)
      expect(() => redisLayer({ client }))
        .to.throw(message)
        .with.property('code', 'ERR_CACHE_INVALID_OPTION')
    const client = createClient({ url, keyPrefix: Buffer.from('{é}:') })
    expect(redisLayer({ client }).prefix).to.equal('{é}:hivecache')
  })

  it('says that a cluster client is not connected', async () => {
    const client = require('redis').createCluster({ rootNodes: [{ url: redis.url }] })
    await rejects(machine({ client }).cache.set('k', 1), 'ERR_CACHE_LAYER', /connect\(\)/)
  })

  // It never closes its cache, so it ends only if the connections let it.
  const PROGRAM = `
    import { LayeredCache } from 'hivecache/layers'
    import { redisLayer } from 'hivecache/redis'
    try {
      const layer = redisLayer({ url: process.env.URL })
      const cache = new LayeredCache([new Map(), layer], { timeout: 20_000 })
      cache.incr(process.env.KEY).then(console.log)
      redisLayer({ url: 'http://127.0.0.1:1' })
    } catch (error) {
      console.log(error.message)
    }`

  /** An application that has the package, and those libraries under those names. */
  function application(name, libraries) {
    const modules = join(stage.file(name), 'node_modules')
    mkdirSync(modules, { recursive: true })
    for (const path of ['dist/esm', 'package.json'])
      cpSync(join(ROOT, path), join(modules, 'hivecache', path), { recursive: true })
    for (const [as, library] of Object.entries(libraries))
      symlinkSync(join(ROOT, 'node_modules', library), join(modules, as))
    return stage.file(`${name}/app.mjs`, PROGRAM)
  }
  async function run(file, key) {
    const env = { URL: `${redis.url}/2`, KEY: key, NODE_PATH: '' }
    const { code, stdout, stderr } = await stage.spawn(process.execPath, [file], { env }).done
    expect([code, stderr]).to.eql([0, ''])
    return stdout
  }
  function bundle(file, format, external) {
    const outfile = file.replace('app.mjs', format === 'esm' ? 'bundle.mjs' : 'bundle.cjs')
    buildSync({ entryPoints: [file], bundle: true, platform: 'node', format, outfile, external })
    return outfile
  }
  const WORKS = /^Option url must be a URL.*\n1\n$/

  for (const library of ['redis-4', 'redis-5', 'ioredis', 'ioredis-5', 'iovalkey']) {
    it(`takes a URL to ${library}, if that is what is installed`, async () => {
      const app = application(library, { [library.split('-')[0]]: library })
      expect(await run(app, library)).to.match(WORKS)
      const read = "redis.call('SELECT', 2) return redis.call('GET', ARGV[1])"
      expect(await redis.command('EVAL', read, 0, `hivecache:{"${library}"}`)).to.equal('1')
    })
  }

  it('prefers node-redis, also from a bundle', async () => {
    const app = application('both', { redis: 'redis' })
    mkdirSync(stage.file('both/node_modules/ioredis'))
    stage.file('both/node_modules/ioredis/index.js', "throw new Error('ioredis was loaded')")
    const files = [app, bundle(app, 'cjs', []), bundle(app, 'esm', ['redis'])]
    for (const i of range(3)) expect(await run(files[i], `both ${i}`)).to.match(WORKS)
  })

  it('loads with no library, also from a bundle, and says what to install', async () => {
    const app = application('none', {})
    for (const file of [app, bundle(app, 'cjs', []), bundle(app, 'esm', [])])
      expect(await run(file, 'none')).to.match(/ioredis or iovalkey\. Run "npm install redis"/)
  })
})
