/** The layer's database, and the permissions that the docs add for databases and clusters. */
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect } from 'chai'
import { createClient, createCluster } from 'redis'
import { startEndpoint } from '../support/proxy.js'
import { copied, succeeds, useMachines } from '../support/redis-clients.js'
import { describeWithRedis, startRedis, startRedisCluster } from '../support/redis.js'
import { ROOT, useStage } from '../support/stage.js'

const docs = readFileSync(join(ROOT, 'docs/redis-errors.md'), 'utf8')
const USER = /^ACL SETUSER .*/m.exec(docs)[0].split(' ')

describeWithRedis('Redis databases and ACLs', function () {
  this.timeout(60_000)
  const stage = useStage({ shared: true })
  const machine = useMachines()
  const keysIn = (redis, database) =>
    redis.command(
      'EVAL',
      "redis.call('SELECT', ARGV[1]) return redis.call('KEYS', '*')",
      0,
      database,
    )

  async function expectSharing(a, b) {
    for (const value of [1, 2]) {
      await a.cache.set('k', value)
      await copied(b, 'k', value)
    }
  }

  it('needs only +select more for another database', async () => {
    const redis = await startRedis(stage)
    await redis.command(...USER, '+select')
    const url = `redis://app:secret@127.0.0.1:${redis.port}/3`
    await expectSharing(machine({ url }), machine({ url }))
    expect(await keysIn(redis, 3)).to.eql(['hivecache:{"k"}'])
  })

  it('needs only +cluster|slots and +asking more in a cluster', async () => {
    const nodes = await startRedisCluster(stage)
    for (const node of nodes) await node.command(...USER, '+cluster|slots', '+asking')
    const connected = async () => {
      const defaults = { username: 'app', password: 'secret' }
      const client = createCluster({ rootNodes: [{ url: nodes[0].url }], defaults })
      const made = machine({ client })
      await client.connect()
      return made
    }
    const [a, b] = [await connected(), await connected()]
    await expectSharing(a, b)
    await a.cache.clear()
    await copied(b, 'k', undefined)
  })

  it('warns when it may not ask which database a client has selected', async () => {
    const redis = await startRedis(stage)
    await redis.command(...USER, '+select')
    const actor = await stage.process()
    await actor.run(async (s, url) => {
      const [{ LayeredCache }, { redisLayer }, { createClient }] = await Promise.all(
        ['hivecache/layers', 'hivecache/redis', 'redis'].map(s.import),
      )
      const client = await createClient({ url }).connect()
      await new LayeredCache([redisLayer({ client })], { timeout: 20_000 }).set('k', 1)
    }, `redis://app:secret@127.0.0.1:${redis.port}`)
    expect((await actor.warnings())[0].message).to.match(/select\(\).*option database/)
  })

  it('keeps to the selected database when its first command finds the client reconnecting', async () => {
    const redis = await startRedis(stage)
    const endpoint = await startEndpoint(redis)
    try {
      const client = createClient({ url: `redis://127.0.0.1:${endpoint.port}` })
      const { cache } = machine({ client })
      await client.connect()
      await client.select(3)
      await new Promise((resolve) => {
        client.once('error', () => resolve(succeeds(() => cache.set('k', 1))))
        endpoint.cut()
      })
      expect([await keysIn(redis, 0), await keysIn(redis, 3)]).to.eql([[], ['hivecache:{"k"}']])
    } finally {
      endpoint.close()
    }
  })

  it('keeps to the selected database when Redis is busy at its first command', async () => {
    const redis = await startRedis(stage)
    const client = createClient({ url: redis.url })
    const { cache } = machine({ client })
    await client.connect()
    await client.select(3)
    client.sendCommand = async () => {
      delete client.sendCommand
      throw new Error('BUSY Redis is busy running a script.')
    }
    await cache.set('k', 1)
    expect([await keysIn(redis, 0), await keysIn(redis, 3)]).to.eql([[], ['hivecache:{"k"}']])
  })
})
