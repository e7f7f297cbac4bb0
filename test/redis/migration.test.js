/** Calls on keys whose slots are being moved between the nodes of a real cluster. */
import { expect } from 'chai'
import { createClient } from 'redis'
import { clientsOf, copied, forbidDefaultPorts, useMachines } from '../support/redis-clients.js'
import { describeWithRedis, startRedis, startRedisCluster } from '../support/redis.js'
import { useStage } from '../support/stage.js'
import { gate, range, until } from '../support/tools.js'

const nameOf = (key) => `hivecache:{"${key}"}`
const lockOf = (key) => `${nameOf(key)}:lock`

describeWithRedis('a slot that is being moved', function () {
  this.timeout(60_000)
  const stage = useStage({ shared: true })
  const machine = useMachines()
  forbidDefaultPorts()
  const admins = []
  let nodes, empty
  before(async () => {
    nodes = await startRedisCluster(stage)
    empty = await startRedis(stage, { cluster: true })
    for (const { port } of nodes) await empty.command('CLUSTER', 'MEET', '127.0.0.1', port)
    for (const node of [...nodes, empty]) {
      // A move takes many commands, and a connection for each would be slow.
      const admin = createClient({ url: node.url, RESP: 2, socket: { reconnectStrategy: false } })
      admins.push(await admin.on('error', () => {}).connect())
      node.command = (...args) => admin.sendCommand(args.map(String))
      node.id = await node.command('CLUSTER', 'MYID')
    }
  })
  after(() => admins.forEach((admin) => admin.isOpen && admin.destroy()))

  async function connected(each = clientsOf('cluster')[0]) {
    const client = each.create({ port: nodes[0].port })
    await client.connect()
    return machine({ client })
  }

  const unfinished = new Set()
  afterEach(() => Promise.all([...unfinished].map((move) => move.finish())))
  const homes = new Map()

  /** Takes the steps of `redis-cli --cluster reshard` one at a time. */
  async function beginMove(key, target) {
    const slot = await nodes[0].command('CLUSTER', 'KEYSLOT', nameOf(key))
    const from = homes.get(slot) ?? nodes[Math.floor(slot / 5462)]
    const to = target ?? nodes[(nodes.indexOf(from) + 1) % 3]
    await to.command('CLUSTER', 'SETSLOT', slot, 'IMPORTING', from.id)
    await from.command('CLUSTER', 'SETSLOT', slot, 'MIGRATING', to.id)
    const move = {
      /** This rejects if a key is on both nodes, as would stop the resharding. */
      migrate: (...names) =>
        from.command('MIGRATE', '127.0.0.1', to.port, '', 0, 20_000, 'KEYS', ...names),
      async finish() {
        unfinished.delete(move)
        for (
          let names;
          (names = await from.command('CLUSTER', 'GETKEYSINSLOT', slot, 9)).length > 0;
        )
          await move.migrate(...names)
        for (const node of new Set([to, from, ...nodes]))
          await node.command('CLUSTER', 'SETSLOT', slot, 'NODE', to.id)
        homes.set(slot, to)
      },
    }
    unfinished.add(move)
    return move
  }

  /** Resolves once the key is locked. `end()` lets the compute return, and resolves when the call has. */
  async function computing({ cache }, method, key, value) {
    const [started, ended] = [gate(), gate()]
    const call = cache[method](key, { compute: () => (started.open(), ended) })
    await started
    return { end: () => (ended.open(value), call) }
  }

  for (const each of clientsOf('cluster')) {
    it(`takes every call, wherever the key is: ${each.name}`, async () => {
      const [a, b] = [await connected(each), await connected()]
      const keys = ['absent', 'stays', 'moved'].map((place) => `${place} ${each.name}`)
      const prepare = async (key) => {
        if (key !== keys[0]) await a.cache.set(key, 0)
        const move = await beginMove(key)
        if (key === keys[2]) await move.migrate(nameOf(key))
        return move
      }
      for (const key of keys) {
        const move = await prepare(key)
        await a.cache.set(key, 1)
        await copied(b, key, 1)
        const counts = await Promise.all(range(10, () => a.cache.incr(key)))
        expect(counts).to.eql(range(10, (i) => i + 2))
        await Promise.all(range(10, (i) => a.cache.set(key, i)))
        await copied(b, key, 9)
        expect(await a.cache.delete(key)).to.equal(true)
        await copied(b, key, undefined)
        await move.finish()

        await prepare(key)
        await a.cache.refresh(key, { compute: () => 'fresh' })
        await copied(b, key, 'fresh')
      }
      await a.cache.setMany(keys.map((key) => [key, key]))
      expect(await b.cache.syncMany(keys)).to.eql(keys)
      expect(await a.cache.deleteMany(keys)).to.equal(3)
      expect(await a.cache.getMany(keys, { compute: () => 'computed' })).to.eql(
        range(3, () => 'computed'),
      )
      expect(await b.cache.syncMany(keys)).to.eql(range(3, () => 'computed'))
      expect([a.failures, b.failures]).to.eql([[], []])
    })
  }

  for (const lock of ['stays', 'moves', 'is taken later']) {
    for (const value of ['stays', 'moves']) {
      /** A refresh is under way, and the slot is moving. */
      async function arrange(key) {
        const [a, b] = [await connected(), await connected()]
        await b.cache.set(key, 'old')
        let move = lock === 'is taken later' && (await beginMove(key))
        const refresh = await computing(a, 'refresh', key, 'computed')
        move ||= await beginMove(key)
        if (lock === 'moves') await move.migrate(lockOf(key))
        if (value === 'moves') await move.migrate(nameOf(key))
        return { a, b, refresh, move }
      }

      it(`lets a set win over a compute, if the lock ${lock} and the value ${value}`, async () => {
        const key = `set ${lock} ${value}`
        const { a, b, refresh } = await arrange(key)
        await b.cache.set(key, 'set')
        await refresh.end()
        expect(await b.cache.sync(key)).to.equal('set')
        await copied(a, key, 'set')
      })

      it(`replaces the old value and unlocks, if the lock ${lock} and the value ${value}`, async () => {
        const key = `refresh ${lock} ${value}`
        const { a, b, refresh, move } = await arrange(key)
        expect(await refresh.end()).to.equal('computed')
        const isApart = lock === 'stays' && value === 'moves'
        expect(await b.cache.sync(key)).to.equal(isApart ? undefined : 'computed')
        await move.finish()
        expect([await b.client.exists(lockOf(key)), a.failures].map(String)).to.eql(['0', ''])
      })
    }
  }

  it('gives a lock to one machine', async () => {
    const [a, b] = [await connected(), await connected()]
    await beginMove('locked')
    const first = await computing(a, 'get', 'locked', 'first')
    const second = b.cache.get('locked', { compute: () => 'second' })
    expect(await Promise.all([first.end(), second])).to.eql(['first', 'first'])
  })

  it('keeps counts exact and in order while it moves again and again', async () => {
    const { cache } = await connected()
    const counts = []
    let isOver = false
    const counters = range(4, async () => {
      while (!isOver) await counts[counts.push(cache.incr('busy')) - 1]
    })
    const moving = async () => {
      for (let moves = 0; moves < 30; moves++) await (await beginMove('busy')).finish()
    }
    await Promise.all([moving().finally(() => (isOver = true)), ...counters])
    expect(await Promise.all(counts)).to.eql(range(counts.length, (i) => i + 1))
  })

  it('counts and clears a key on a node that has no slot yet', async () => {
    const { cache } = await connected()
    await cache.clear()
    await cache.set('first', 1)
    for (const node of nodes) {
      const knows = async (one, other) => (await one.command('CLUSTER', 'NODES')).includes(other.id)
      await until(async () => (await knows(node, empty)) && knows(empty, node))
    }
    await until(async () => /cluster_state:ok/.test(await empty.command('CLUSTER', 'INFO')))
    await (await beginMove('first', empty)).migrate(nameOf('first'))
    const other = (await connected(clientsOf('cluster').at(-3))).cache
    expect([await cache.layer(1).size(), await other.layer(1).size()]).to.eql([1, 1])
    await other.clear()
    expect(await empty.command('DBSIZE')).to.equal(0)
  })
})
