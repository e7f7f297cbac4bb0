import { existsSync } from 'node:fs'
import { expect } from 'chai'
import { PATIENT, useStage } from '../../support/stage.js'
import { until } from '../../support/tools.js'

describe('writes that are pending at exit', () => {
  const stage = useStage()

  const withoutSocket = () => ({ env: { HIVECACHE_DIR: `${stage.file('f', '')}/run` } })
  const TRANSPORTS = {
    async socket(options) {
      const { primary, workers } = await stage.cluster(1, options)
      return { owner: primary, client: workers[0] }
    },
    'cluster channel': () => TRANSPORTS.socket(withoutSocket()),
    daemon: async () => ({
      owner: await stage.daemon(),
      client: await stage.process(),
      options: { name: 'test' },
    }),
    async thread() {
      const owner = await stage.process()
      await owner.cache()
      return { owner, client: await owner.thread() }
    },
  }

  /** Runs a task that ends the client. */
  async function last(client, task, ...args) {
    void client.run(task, ...args)
    await client.ended
  }

  for (const [transport, start] of Object.entries(TRANSPORTS)) {
    for (const connected of [true, false]) {
      it(`land through the ${transport}, ${connected ? 'after' : 'before'} connecting`, async () => {
        const { owner, client, options } = await start()
        const reader = await owner.cache(options)
        await reader.set('old', 1)
        if (connected) await client.cache(options)
        const task = (s, options) => {
          const cache = new s.SharedCache(options)
          process.on('exit', () => void cache.incr('n', 10))
          void cache.delete('old')
          void cache.incr('n')
          void new s.SharedCache({ ...options, namespace: 'other' }).set('k', 1)
          process.exit()
        }
        await last(client, task, { ...PATIENT, ...options })
        if (transport === 'cluster channel') await until(async () => (await reader.get('n')) > 1)
        expect(await reader.getMany(['old', 'n'])).to.eql([undefined, 11])
        const other = await owner.cache({ ...options, namespace: 'other' })
        expect(await other.get('k')).to.equal(1)
      })
    }
  }

  it("land after an uncaught exception, and through compat's del", async () => {
    const { owner, client } = await TRANSPORTS.socket()
    const reader = await owner.cache()
    await reader.set('old', 1)
    await last(client, (s) => {
      void new (s.require('hivecache/compat'))({ timeout: 20_000 }).del('old')
      process.nextTick(() => {
        throw new Error('uncaught')
      })
    })
    expect(await reader.has('old')).to.equal(false)
  })

  it('land once each, with 40 MB queued behind a write that is under way', async () => {
    const { owner, client } = await TRANSPORTS.socket()
    const reader = await owner.cache()
    await client.cache({ near: false })
    await last(client, (s) => {
      const [cache] = s.caches
      for (let i = 0; i < 40; i++) {
        void cache.set(i, `${i}`.padEnd(1e6, 'x'))
        void cache.get(i)
        void cache.incr('n')
      }
      setImmediate(() => process.exit())
    })
    const isWhole = async (cache, s) =>
      (await cache.getMany(s.range(40))).every((text, i) => text === `${i}`.padEnd(1e6, 'x'))
    expect([await reader.get('n'), await reader.use(isWhole)]).to.eql([40, true])
  })

  for (const transport of ['socket', 'cluster channel']) {
    it(`do not hang the exit on a stopped owner, which applies them later (${transport})`, async () => {
      const { owner, client } = await TRANSPORTS[transport]()
      const reader = await owner.cache()
      await client.cache()
      await owner.pause()
      await last(client, (s) => {
        const cache = new s.SharedCache()
        for (let i = 0; i < 2500; i++) void cache.incr('n')
        process.exit()
      })
      owner.signal('SIGCONT')
      await until(async () => (await reader.get('n')) === 2500)
    })
  }

  it('land if they were sent, though the owner cannot reply to a client that was killed', async () => {
    const { owner, client } = await TRANSPORTS.socket()
    const reader = await owner.cache()
    await client.cache()
    await owner.pause()
    // These take the owner several reads, and fit in the socket's buffer.
    await client.run(async (s) => {
      for (let i = 0; i < 4000; i++) void s.caches[0].incr('n')
      await new Promise(setImmediate)
    })
    await client.kill()
    owner.signal('SIGCONT')
    await until(async () => (await reader.get('n')) === 4000)
  })

  it('start no daemon, and fail no exit', async () => {
    const result = await stage.script(() => {
      void new (require('hivecache').SharedCache)({ name: 'test' }).delete('k')
      process.exit(3)
    })
    expect([result.code, result.stderr, existsSync(stage.runtime)]).to.eql([3, '', false])
  })
})
