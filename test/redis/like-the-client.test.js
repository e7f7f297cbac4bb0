/** The layer's own connections go where the user's client would go, and keep its passwords secret. */
import { once } from 'node:events'
import { createRequire } from 'node:module'
import { createServer } from 'node:net'
import { inspect } from 'node:util'
import { expect } from 'chai'
import { redisLayer } from 'hivecache/redis'
import { startEndpoint } from '../support/proxy.js'
import {
  clientsOf,
  copied,
  forbidDefaultPorts,
  succeeds,
  useMachines,
} from '../support/redis-clients.js'
import { describeWithRedis, startRedis, startSentinel } from '../support/redis.js'
import { useStage } from '../support/stage.js'
import { range, rejects, until } from '../support/tools.js'

const require = createRequire(import.meta.url)
const host = '127.0.0.1'
const isIoredis = ({ library }) => library.startsWith('io')

describeWithRedis("the layer's connections", function () {
  this.timeout(60_000)
  const stage = useStage({ shared: true })
  const machine = useMachines()
  forbidDefaultPorts()
  const endpoints = []
  const endpointOf = async (server) => endpoints[endpoints.push(await startEndpoint(server)) - 1]
  after(() => endpoints.forEach((endpoint) => endpoint.close()))

  describe('with several Sentinels', () => {
    let primary, replica, right, namesReplica, namesDead, closed
    before(async () => {
      primary = await startRedis(stage)
      // The replica follows a server that never answers, so no Sentinel learns of another to promote.
      closed = createServer((socket) => socket.destroy())
      await once(closed.listen(0, host), 'listening')
      const nobody = closed.address()
      replica = await startRedis(stage, { config: ['--replicaof', host, nobody.port] })
      right = await startSentinel(stage, primary)
      namesReplica = await startSentinel(stage, replica)
      namesDead = await startSentinel(stage, nobody)
      for (const stale of [namesReplica, namesDead])
        await stale.command('SENTINEL', 'SET', 'main', 'down-after-milliseconds', 3_600_000)
    })
    after(() => closed.close())

    // With version 5 of node-redis, the layer goes wherever the client does.
    for (const each of clientsOf('sentinel').filter(({ library }) => library !== 'redis-5')) {
      it(`passes over those that are dead or name a replica or a dead server: ${each.name}`, async () => {
        const ports = [namesReplica, closed.address(), namesDead, right].map(({ port }) => port)
        const client = each.create({ ports })
        if (!isIoredis(each)) await client.connect()
        const { cache, failures } = machine({ client })
        await cache.set('k', each.name)
        expect(await primary.command('GET', 'hivecache:{"k"}')).to.equal(JSON.stringify(each.name))
        expect(failures).to.eql([])
      })
    }

    it('says that they name a replica, if none knows better', async () => {
      const client = clientsOf('sentinel')[0].create({
        ports: [namesReplica.port, closed.address().port],
      })
      await rejects(machine({ client }).cache.set('k', 1), 'ERR_CACHE_LAYER', /is a replica/)
    })

    it('leaves one whose primary becomes a replica', async () => {
      const old = await startRedis(stage)
      const stale = await startSentinel(stage, old)
      const client = clientsOf('sentinel')[0].create({ ports: [stale.port, right.port] })
      const { cache } = machine({ client })
      await cache.set('moved', 1)
      await old.command('REPLICAOF', host, closed.address().port)
      await cache.set('moved', 2)
      expect(await primary.command('GET', 'hivecache:{"moved"}')).to.equal('2')
    })

    for (const each of clientsOf('sentinel').filter(isIoredis)) {
      it(`maps the primary, and not the Sentinels that it was given: ${each.name}`, async () => {
        const mapped = new Set()
        const { port } = await endpointOf(primary)
        const map = (address) => mapped.add(address) && { host, port }
        await machine({ client: each.create({ port: right.port, map }) }).cache.set('k', 1)
        expect([...mapped]).to.eql([`${host}:${primary.port}`])
      })
    }
  })

  describe('with a Cluster of ioredis', () => {
    const password = 'for-the-tests'
    let node, seed
    before(async () => {
      const config = ['--cluster-announce-ip', host]
      node = await startRedis(stage, { cluster: true, password, config })
      await node.command('CLUSTER', 'ADDSLOTS', ...range(16_384))
      await until(async () => /cluster_state:ok/.test(await node.command('CLUSTER', 'INFO')))
      seed = await endpointOf(node)
    })

    for (const each of clientsOf('cluster').filter(isIoredis)) {
      const { Cluster } = require(each.library)
      const works = async (client) => {
        const writer = machine({ client: client.on('error', () => {}) })
        await writer.cache.set('k', each.name)
        await copied(writer, 'k', each.name)
        expect(writer.failures).to.eql([])
      }

      it(`dials only its nodes, though they are not lazy: ${each.name}`, () =>
        works(each.create({ port: node.port, password, more: { lazyConnect: false } })))

      it(`maps announced addresses, and no others: ${each.name}`, async () => {
        for (const connects of [false, true]) {
          const mapped = new Set()
          const map = (address) => mapped.add(address) && { host, port: seed.port }
          const client = each.create({ port: seed.port, password, map })
          if (connects) await client.connect()
          await works(client)
          expect([...mapped]).to.eql([`${host}:${node.port}`])
        }
      })

      it(`finds its startup nodes as the client does: ${each.name}`, async () => {
        const options = {
          lazyConnect: true,
          dnsLookup: (name, done) => done(null, host),
          resolveSrv: (name, done) =>
            done(null, [{ name, port: node.port, priority: 0, weight: 0 }]),
        }
        await works(new Cluster([`redis://localhost:${node.port}?password=${password}`], options))
        await works(
          new Cluster([{ host: 'localhost', password }], { ...options, useSRVRecords: true }),
        )
      })
    }
  })

  describe('with a server that quotes a password', () => {
    const LONG = range(40, (i) => `Zq${i}X`).join('')
    const PASSWORDS = [LONG, 'Zq\r\n"7é/Xw\'9%Kv', 'Zq']
    const provided = (password) => ({
      'an option': { password },
      'a provider': {
        credentialsProvider: {
          type: 'async-credentials-provider',
          credentials: async () => ({ password }),
        },
      },
      'a stream': {
        credentialsProvider: {
          type: 'streaming-credentials-provider',
          subscribe: async () => [{ password }, { dispose() {} }],
        },
      },
    })
    async function expectSecret(client, password, cause) {
      const { cache, failures } = machine({ client: client.on('error', () => {}) })
      const errors = [await rejects(cache.set('k', 1), 'ERR_CACHE_LAYER', cause)]
      errors.push(await rejects(cache.clear(), 'ERR_CACHE_LAYER'))
      const shown = inspect([errors, failures], { depth: 9, showHidden: true })
      for (const i of range(Math.max(password.length - 3, 1)))
        expect(shown).to.not.include(password.slice(i, i + 4))
    }

    it('shows no part of it, if the server has no HELLO or no AUTH', async () => {
      const config = ['HELLO', 'AUTH'].flatMap((name) => ['--rename-command', name, ''])
      const { port } = await startRedis(stage, { config })
      for (const password of PASSWORDS) {
        for (const library of ['redis', 'redis-5']) {
          for (const options of Object.values(provided(password))) {
            const client = require(library).createClient({
              socket: { host, port },
              RESP: 3,
              ...options,
            })
            await expectSecret(client, password, /unknown command .HELLO/)
          }
        }
        for (const each of clientsOf('single').filter(({ kind }) => kind === 'single'))
          await expectSecret(each.create({ port, password }), password, /unknown command/)
      }
    })

    it('shows no part of it, if a proxy quotes it in words of its own', async () => {
      const sockets = []
      const proxy = createServer((socket) => {
        sockets.push(socket.on('error', () => {}))
        socket.once('data', () => socket.end(`-ERR refused <${LONG.slice(7, 60)}...>\r\n`))
      })
      await once(proxy.listen(0, host), 'listening')
      try {
        for (const options of Object.values(provided(LONG))) {
          const client = require('redis').createClient({
            socket: { host, port: proxy.address().port },
            ...options,
          })
          await expectSecret(client, LONG, /refused <\*\*\*\.\.\.>/)
        }
      } finally {
        sockets.forEach((socket) => socket.destroy())
        proxy.close()
      }
    })

    it("does not throw it with a cluster's bad URL", () => {
      const client = require('redis').createCluster({ rootNodes: [{ url: 'redis://:Zq@[' }] })
      expect(redisLayer({ client }).prefix).to.equal('hivecache')
    })
  })

  for (const library of ['redis', 'redis-5']) {
    it(`follow a stream of credentials, and leave it when they end: ${library}`, async () => {
      const redis = await startRedis(stage, { password: 'first' })
      const endpoint = await endpointOf(redis)
      const listeners = new Set()
      let password = 'first'
      class Provider {
        #listeners = listeners
        type = 'streaming-credentials-provider'
        async subscribe(listener) {
          this.#listeners.add(listener)
          return [{ password }, { dispose: () => listeners.delete(listener) }]
        }
        onReAuthenticationError() {}
      }
      const socket = { host, port: endpoint.port }
      const client = require(library).createClient({ socket, credentialsProvider: new Provider() })
      const { cache } = machine({ client })
      await cache.set('k', 1)
      await redis.command('CONFIG', 'SET', 'requirepass', (password = 'second'))
      for (const listener of listeners) listener.onNext({ password })
      await cache.set('k', 2)
      endpoint.cut()
      await succeeds(() => cache.set('k', 3))
      await cache.close()
      await until(() => listeners.size === 0)
    })
  }
})
