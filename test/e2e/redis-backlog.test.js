/** What the layer keeps, and what it still sends, for a Redis that has stopped reading. */
import { expect } from 'chai'
import { Caller } from '../../dist/esm/redis/topologies/caller.js'
import { Connection } from '../../dist/esm/redis/topologies/connection.js'
import { clientsOf, forbidDefaultPorts, useMachines } from '../support/redis-clients.js'
import { describeWithRedis, startRedis, startRedisCluster } from '../support/redis.js'
import { useStage } from '../support/stage.js'
import { gate, range, rejects, until } from '../support/tools.js'

const MIB = 2 ** 20

describeWithRedis('a Redis that has stopped', function () {
  this.timeout(120_000)
  const machine = useMachines()
  const stage = useStage()
  forbidDefaultPorts()

  it('is sent nothing more over a connection that has been replaced', async () => {
    const sent = []
    const reply = gate()
    const send = ([name]) => (sent.push(name), reply)
    const connection = new Connection(async () => ({ connect: async () => {}, send, destroy() {} }))
    const first = connection.send(['first', 'x'.repeat(5 * MIB)], new Caller())
    await until(() => sent.length > 0)
    const second = rejects(connection.send(['second'], new Caller()), /closed/)
    connection.retire()
    reply.open()
    await Promise.all([first, second])
    expect(sent).to.eql(['first'])
  })

  it('gets a few of the writes that timed out, and all that did not, in order', async () => {
    const redis = await startRedis(stage)
    const value = 'x'.repeat(MIB)
    for (const each of clientsOf('single').filter(({ kind }) => kind === 'single')) {
      const hasty = machine({ client: each.create({ port: redis.port }) }, { timeout: 300 }).cache
      await until(() =>
        hasty.set('last', 0).then(
          () => true,
          () => false,
        ),
      )
      redis.signal('SIGSTOP')
      await Promise.all(range(20, (i) => rejects(hasty.set(`key ${i}`, value), 'ERR_CACHE_LAYER')))
      redis.signal('SIGCONT')
      await until(() =>
        hasty.set('last', 1).then(
          () => true,
          () => false,
        ),
      )
      expect((await redis.command('KEYS', '*key*')).length, each.name).to.be.within(1, 4)
      await redis.command('FLUSHALL')
    }

    const { cache } = machine({ url: redis.url })
    await cache.set('k', 'first')
    await Promise.all(range(20, (i) => cache.set('k', value + i)))
    expect((await cache.sync('k')).slice(MIB)).to.equal('19')
  })

  it('fails what waits on a silent connection, and gives the next one nothing until Redis answers', async () => {
    const redis = await startRedis(stage)
    // This library's handshake waits for no reply.
    const { create } = clientsOf('single').find(({ library }) => library === 'iovalkey')
    const { cache } = machine({ client: create({ port: redis.port }) })
    await cache.set('k', 'first')
    redis.signal('SIGSTOP')
    const sets = range(8, (i) => cache.set(`key ${i}`, 'x'.repeat(MIB)))
    for (const set of sets) set.catch(() => {})
    await rejects(sets.at(-1), 'ERR_CACHE_LAYER', /gone silent/)
    await rejects(cache.incr('n'), 'ERR_CACHE_LAYER', /gone silent/)
    redis.signal('SIGCONT')
    expect(await cache.incr('n')).to.equal(1)
  })

  for (const topology of ['single', 'cluster']) {
    it(`leaves a small heap room for 400 MB of sets (${topology})`, async () => {
      const servers =
        topology === 'single' ? [await startRedis(stage)] : await startRedisCluster(stage)
      const actor = await stage.process({ env: { NODE_OPTIONS: '--max-old-space-size=128' } })
      await actor.run(
        async (s, port, topology) => {
          const [{ LayeredCache }, { redisLayer }, { Redis, Cluster }] = await Promise.all(
            ['hivecache/layers', 'hivecache/redis', 'iovalkey'].map(s.import),
          )
          const at = { host: '127.0.0.1', port, lazyConnect: true }
          const client =
            topology === 'single' ? new Redis(at) : new Cluster([at], { lazyConnect: true })
          // One cache has connected when Redis stops, and the other has not.
          s.open = () =>
            new LayeredCache([redisLayer({ client })], { timeout: 100 }).on('failure', () => {})
          s.warm = s.open()
          s.works = (cache) =>
            cache.set('k', 1).then(
              () => true,
              () => false,
            )
        },
        servers[0].port,
        topology,
      )
      await until(() => actor.run((s) => s.works(s.warm)))
      for (const server of servers) server.signal('SIGSTOP')
      const failed = await actor.run(async (s) => {
        s.cold = s.open()
        let failed = 0
        for (let round = 0; round < 20; round++) {
          const sets = Array.from({ length: 200 }, (_, i) =>
            (i % 2 ? s.warm : s.cold)
              .set(`${round} ${i}`, 'x'.repeat(100_000))
              .catch(() => failed++),
          )
          await Promise.all(sets)
        }
        return failed
      })
      expect(failed).to.equal(4000)
      for (const server of servers) server.signal('SIGCONT')
      await until(() => actor.run(async (s) => (await s.works(s.warm)) && s.works(s.cold)))
    })
  }
})
