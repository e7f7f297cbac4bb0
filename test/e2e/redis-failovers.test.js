/** Failovers and resharding under traffic, with a machine for each client library at once. */
import { expect } from 'chai'
import { sourceOfClient } from '../../dist/esm/redis/clients/choose.js'
import { connectorFor } from '../../dist/esm/redis/connectors.js'
import { startEndpoint } from '../support/proxy.js'
import { clientsOf, copied, succeeds, useMachines } from '../support/redis-clients.js'
import {
  describeWithRedis,
  inSync,
  startRedis,
  startRedisCluster,
  startSentinel,
} from '../support/redis.js'
import { RELEASES, useRelease } from '../support/released.js'
import { useStage } from '../support/stage.js'
import { range, sleep, until } from '../support/tools.js'

/** Enough for some to be on each node of a cluster. */
const KEYS = range(12, (i) => `key ${i}`)

const connectAll = (machine, topology, port, options = { timeout: 1000 }) =>
  Promise.all(
    clientsOf(topology).map(async ({ create }) => {
      const client = create({ port })
      await client.connect()
      return machine({ client }, options)
    }),
  )

/** Every machine can write, and the value of the last replaces every machine's copies. */
async function converge(machines, value) {
  for (const { cache } of machines) await succeeds(() => cache.set(KEYS[0], 'any'))
  await succeeds(() => machines.at(-1).cache.setMany(KEYS.map((key) => [key, value])))
  for (const each of machines) for (const key of KEYS) await copied(each, key, value)
}

/** Each machine counts and reads during the fault. Resolves to what each has counted. */
async function underTraffic(machines, fault) {
  let isOver = false
  const traffic = machines.map(async ({ cache }, i) => {
    const tally = { key: `count ${i}`, confirmed: 0, failed: 0 }
    await succeeds(() => cache.delete(tally.key))
    for (let turn = 0; !isOver; turn++) {
      await cache.incr(tally.key).then(
        () => tally.confirmed++,
        () => tally.failed++,
      )
      await cache.get(KEYS[turn % KEYS.length])
      await sleep(20)
    }
    return tally
  })
  await fault().finally(() => (isOver = true))
  const tallies = await Promise.all(traffic)
  for (const tally of tallies) {
    await succeeds(async () => (tally.count = await machines[0].cache.incr(tally.key, 0)))
    // A failover may lose a count, but none may be applied twice.
    expect(tally.count).to.be.at.most(tally.confirmed + tally.failed)
  }
  return tallies
}

describeWithRedis('Redis failovers', function () {
  this.timeout(180_000)
  // The machines are closed before their servers are.
  const machine = useMachines()
  const stage = useStage()

  it('follows Sentinel when the primary is replaced while it lives, and when it dies', async () => {
    const first = await startRedis(stage)
    const replicas = []
    for (const priority of [1, 2]) {
      const config = ['--replica-priority', priority, '--replicaof', '127.0.0.1', first.port]
      replicas.push(await startRedis(stage, { config }))
    }
    await Promise.all(replicas.map(inSync))
    const sentinel = await startSentinel(stage, first)
    const leads = (server) =>
      until(async () => {
        const [, port] = await sentinel.command('SENTINEL', 'get-master-addr-by-name', 'main')
        return Number(port) === server.port
      }, 60_000)
    const machines = await connectAll(machine, 'sentinel', sentinel.port)
    await converge(machines, 'before')

    await underTraffic(machines, async () => {
      await succeeds(() => sentinel.command('SENTINEL', 'FAILOVER', 'main'))
      await leads(replicas[0])
      await until(
        async () => (await first.command('PUBSUB', 'NUMSUB', 'hivecache:changes'))[1] === 0,
      )
      await converge(machines, 'replaced')
    })
    expect(await replicas[0].command('GET', 'hivecache:{"key 1"}')).to.equal('"replaced"')

    await inSync(replicas[1])
    await underTraffic(machines, async () => {
      await Promise.all([first.kill(), replicas[0].kill()])
      await leads(replicas[1])
      await converge(machines, 'died')
    })
    expect(await replicas[1].command('GET', 'hivecache:{"key 1"}')).to.equal('"died"')
  })

  it('follows a cluster that is resharded and then fails over', async () => {
    const config = ['--cluster-node-timeout', 2000, '--cluster-replica-validity-factor', 0]
    const nodes = await startRedisCluster(stage, { config })
    const ids = await Promise.all(nodes.map((node) => node.command('CLUSTER', 'MYID')))
    const replica = await startRedis(stage, { cluster: true, config })
    for (const { port } of nodes) await replica.command('CLUSTER', 'MEET', '127.0.0.1', port)
    await succeeds(() => replica.command('CLUSTER', 'REPLICATE', ids[0]))
    await inSync(replica)
    const machines = await connectAll(machine, 'cluster', nodes[0].port, { timeout: 5000 })
    await converge(machines, 'before')

    /** Moves the key's slot to the next node, and calls `halfway` while requests for it get ASK. */
    async function moveSlotOf(key, halfway) {
      const slot = await nodes[0].command('CLUSTER', 'KEYSLOT', `{"${key}"}`)
      const from = Math.floor(slot / 5462)
      const to = (from + 1) % 3
      await nodes[to].command('CLUSTER', 'SETSLOT', slot, 'IMPORTING', ids[from])
      await nodes[from].command('CLUSTER', 'SETSLOT', slot, 'MIGRATING', ids[to])
      const names = await nodes[from].command('CLUSTER', 'GETKEYSINSLOT', slot, 100)
      const target = ['127.0.0.1', nodes[to].port, '', 0, 20_000]
      if (names.length > 0) await nodes[from].command('MIGRATE', ...target, 'KEYS', ...names)
      await halfway?.()
      for (const i of [to, from])
        await nodes[i].command('CLUSTER', 'SETSLOT', slot, 'NODE', ids[to])
    }
    const tallies = await underTraffic(machines, async () => {
      for (const key of [...KEYS, ...machines.map((_, i) => `count ${i}`)]) await moveSlotOf(key)
      await converge(machines, 'resharded')
    })
    for (const { count, confirmed } of tallies) expect(count).to.be.at.least(confirmed)

    // Each machine learns of this move from the first of its writes, which the others must not overtake.
    await moveSlotOf('ordered')
    const counts = machines.map(({ cache }) => Promise.all(range(20, () => cache.incr('ordered'))))
    for (const each of await Promise.all(counts))
      expect(each).to.eql(each.toSorted((a, b) => a - b))

    await moveSlotOf('asked', async () => {
      const connector = connectorFor(sourceOfClient(machines[0].client))
      const name = '{"asked"}'
      expect(await connector.send(name, ['INCR', name]).finally(() => connector.close())).to.equal(
        1,
      )
    })

    await underTraffic(machines, async () => {
      await nodes[0].kill()
      await until(async () => (await replica.command('ROLE'))[0] === 'master', 60_000)
      await converge(machines, 'failed over')
    })
    await machines[0].cache.clear()
    for (const node of [replica, nodes[1], nodes[2]])
      expect(await node.command('KEYS', 'hivecache:*')).to.eql([])
  })

  it('leaves a server that is no longer behind its endpoint, also if the machine only reads', async () => {
    const [old, next] = [await startRedis(stage), await startRedis(stage)]
    const endpoint = await startEndpoint(old)
    try {
      const machines = await connectAll(machine, 'single', endpoint.port)
      machines.push(machine({ url: `redis://127.0.0.1:${endpoint.port}` }))
      await converge(machines, 'old')
      // The old server becomes a replica of one that refuses it, so no message reaches it.
      await old.command('CONFIG', 'SET', 'masteruser', 'nobody')
      await old.command('CONFIG', 'SET', 'masterauth', 'none')
      await old.command('REPLICAOF', '127.0.0.1', next.port)
      endpoint.pointAt(next)
      const writer = machine({ url: next.url })
      for (const value of ['moved', 'heard']) {
        await writer.cache.set(KEYS[0], value)
        for (const each of machines) await copied(each, KEYS[0], value)
      }
      await converge(machines, 'written')
    } finally {
      endpoint.close()
    }
  })
})

describeWithRedis('Redis, shared with earlier releases', function () {
  this.timeout(120_000)
  const releases = RELEASES.map(useRelease)
  const machine = useMachines()
  const stage = useStage()

  const cases = releases.flatMap((release) => [
    [release, 'single'],
    [release, 'cluster'],
  ])
  for (const [release, topology] of cases) {
    it(`carries writes both ways, with every client (${release.version}, ${topology})`, async () => {
      const [redis] =
        topology === 'single' ? [await startRedis(stage)] : await startRedisCluster(stage)
      const actor = await stage.process({ program: release.actor })
      await actor.run(
        async (s, url, topology) => {
          const [{ LayeredCache }, { redisLayer }, { createCluster }] = await Promise.all(
            ['hivecache/layers', 'hivecache/redis', 'redis'].map(s.import),
          )
          const to =
            topology === 'single'
              ? { url }
              : { client: await createCluster({ rootNodes: [{ url }] }).connect() }
          s.copies = new Map()
          s.cache = new LayeredCache([s.copies, redisLayer(to)], { timeout: 20_000 })
        },
        redis.url,
        topology,
      )
      const oldHas = (value) =>
        until(() =>
          actor.run(
            async (s, value) => (await s.cache.get('k')) === value && s.copies.get('k') === value,
            value,
          ),
        )
      const machines = await connectAll(machine, topology, redis.port, {})
      for (const [i, each] of machines.entries()) {
        await each.cache.set('k', `new ${i}`)
        await oldHas(`new ${i}`)
        await copied(each, 'k', `new ${i}`)
        await actor.run((s, value) => s.cache.set('k', value), `old ${i}`)
        await copied(each, 'k', `old ${i}`)
        await oldHas(`old ${i}`)
        await each.cache.clear()
        await oldHas(undefined)
      }
    })
  }
})
