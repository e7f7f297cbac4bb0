/** Which processes get the owner's memory, what they can do with it, and what it leaves behind. */
import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect } from 'chai'
import { allocatedBy, descriptorsOf, hideKoffi, limited } from '../support/memory-file.js'
import { ROOT, unshared, useStage } from '../support/stage.js'
import { range, rejects, until } from '../support/tools.js'

const MiB = 2 ** 20
const DAEMON = { name: 'test', autostart: false }

const mappingsOf = (pid) =>
  readFileSync(`/proc/${pid}/maps`, 'utf8')
    .split('\n')
    .filter((line) => line.includes('memfd:hivecache'))

const clientStats = async (cache) => (await cache.stats()).client

describe('shared memory', function () {
  this.timeout(120_000)
  const stage = useStage()

  async function worksThroughTheSocket(cache, reason) {
    await cache.set('k', 1)
    expect([await cache.get('k'), await cache.get('none')]).to.eql([1, undefined])
    const stats = await clientStats(cache)
    expect(stats).to.include({ sharedMemory: false, nearHits: 0, failures: 0 })
    expect(stats.sharedMemoryReason).to.match(reason)
  }

  it('answers every kind of read, hit or miss, while the owner is stopped', async () => {
    const { primary, workers } = await stage.cluster(1)
    const cache = await workers[0].cache({ failsafe: 'reject', ttl: 3_600_000 })
    await cache.use(async (cache, s) => {
      const { LayeredCache } = await s.import('hivecache/layers')
      const { KeyvStore } = await s.import('hivecache/keyv')
      const { default: Compat } = await s.import('hivecache/compat')
      s.layered = new LayeredCache([new Map(), cache], { timeout: 20_000 })
      s.keyv = new KeyvStore(cache)
      s.compat = new Compat({ timeout: 20_000, failsafe: 'reject' })
      await Promise.all([cache.set('k', { n: 1 }), s.keyv.set('k', 2), s.compat.set('old', 3)])
    })
    const before = await cache.stats()
    await primary.pause()
    const answers = await cache.use(async (cache, { layered, keyv, compat }) => [
      [await cache.get('k'), await cache.peek('k'), await cache.has('k')],
      [await cache.get('none'), await cache.peek('none'), await cache.has('none')],
      [await cache.getMany(['none', 'k']), await cache.fetch('k', () => 0)],
      [await layered.get('k'), await keyv.get('k'), await keyv.get('none')],
      [await compat.get('old'), await compat.peek('old'), await compat.has('old')],
    ])
    expect(answers).to.eql([
      [{ n: 1 }, { n: 1 }, true],
      [undefined, undefined, false],
      [[undefined, { n: 1 }], { n: 1 }],
      [{ n: 1 }, 2, undefined],
      [3, 3, true],
    ])
    primary.signal('SIGCONT')
    const { hits, misses, client } = await cache.stats()
    expect([hits - before.hits, misses - before.misses]).to.eql([6, 3])
    expect(client)
      .to.include({ sharedMemory: true, nearHits: 7 })
      .and.not.have.property('sharedMemoryReason')
  })

  it('is not read for a key whose write has timed out, until that write has been answered', async () => {
    const { primary, workers } = await stage.cluster(1)
    const [cache, hasty] = [
      await workers[0].cache(),
      await workers[0].cache({ timeout: 20 }, { open: false }),
    ]
    await cache.setMany({ k: 'old', other: 1 })
    await primary.pause()
    expect(await hasty.set('k', 'new')).to.equal(undefined)
    expect([await hasty.get('k'), await hasty.get('other')]).to.eql([undefined, 1])
    primary.signal('SIGCONT')
    await cache.size()
    expect([await cache.get('k'), (await clientStats(cache)).nearHits]).to.eql(['new', 1])
  })

  it('costs a client little for the reads that a stopped owner has yet to hear of', async () => {
    const { primary, workers } = await stage.cluster(1, { execArgv: ['--expose-gc'] })
    const cache = await workers[0].cache()
    await cache.setMany(range(50_000, (i) => [i, i]))
    const heap = () => workers[0].run(() => (globalThis.gc(), process.memoryUsage().heapUsed))
    const before = await heap()
    await primary.pause()
    await cache.use(async (cache) => {
      for (let i = 0; i < 3e6; i++) await cache.get(i % 50_000)
    })
    expect((await heap()) - before).to.be.below(8 * MiB)
    primary.signal('SIGCONT')
    await until(async () => (await cache.stats()).hits === 3e6)
  })

  it('is mapped read-only in a client, and is on no disk', async () => {
    const { primary, workers } = await stage.cluster(1)
    await (await workers[0].cache()).set('k', 1)
    expect(mappingsOf(workers[0].pid).map((line) => line.split(' ')[1])).to.eql(['r--s'])
    const [descriptor] = descriptorsOf(workers[0].pid)
    const flags = /flags:\s+(\d+)/.exec(
      readFileSync(descriptor.replace('/fd/', '/fdinfo/'), 'utf8'),
    )[1]
    expect(parseInt(flags, 8) & 3).to.equal(0)
    expect(readdirSync(stage.runtime).filter((file) => !/\.(sock|claim)$/.test(file))).to.eql([])
    // If it could shrink, a client that read past its end would die.
    const truncate = (s, path) => s.require('fs').ftruncateSync(Number(path.split('/').at(-1)), 0)
    await rejects(primary.run(truncate, descriptorsOf(primary.pid)[0]), 'EPERM')
  })

  it('takes over the entries that a primary had before it forked', async () => {
    const primary = await stage.process()
    const own = await primary.cache()
    await own.setMany(range(5000, (i) => [i, `${i}`.repeat(i % 100 ? 100 : 10_000)]))
    expect(mappingsOf(primary.pid)).to.eql([])
    const cache = await (await primary.fork()).cache()
    expect(await cache.getMany([1, 100, 4999])).to.eql(await own.getMany([1, 100, 4999]))
    expect((await clientStats(cache)).nearHits).to.equal(3)
  })

  it('is let go by a client when the owner has gone, and when the client closes', async () => {
    const first = await stage.daemon()
    const client = await stage.process()
    const cache = await client.cache(DAEMON)
    const held = () => mappingsOf(client.pid).length + descriptorsOf(client.pid).length
    expect(held()).to.equal(2)
    await first.kill()
    await until(() => held() === 0)
    await stage.daemon()
    await until(() => held() === 2)
    await cache.close()
    expect(held()).to.equal(0)
  })

  it('is freed by a daemon that stops, though a stopped client has it mapped', async () => {
    const daemon = await stage.daemon()
    const client = await stage.process()
    await (await client.cache(DAEMON)).set('k', 'x'.repeat(5 * MiB))
    await client.pause()
    await daemon.run((s) => s.server.close())
    expect([allocatedBy(client.pid), mappingsOf(daemon.pid), descriptorsOf(daemon.pid)]).to.eql([
      0,
      [],
      [],
    ])
  })

  it('is not leaked by worker threads that are terminated', async () => {
    const { primary } = await stage.cluster(0)
    const held = () => [mappingsOf(primary.pid).length, descriptorsOf(primary.pid).length]
    const before = held()
    const shared = await primary.run(async (s) => {
      const { Worker } = s.require('worker_threads')
      const source = `require('hivecache').SharedCache.open({ timeout: 20000 }).then((cache) => cache.stats())
        .then(({ client }) => require('worker_threads').parentPort.postMessage(client.sharedMemory))
        setInterval(() => {}, 1000)`
      const shared = []
      for (let i = 0; i < 3; i++) {
        const thread = new Worker(source, { eval: true })
        shared.push(...(await s.require('events').once(thread, 'message')))
        await thread.terminate()
      }
      return shared
    })
    expect([shared, held()]).to.eql([[true, true, true], before])
  })

  it('serves a client in another container, which is handed the descriptor', async function () {
    const container = unshared(this, '--pid', '--fork', '--mount-proc', '--kill-child')
    const daemon = await stage.daemon('test', {}, container)
    const cache = await (await stage.process(container)).cache(DAEMON)
    expect([daemon.pid, cache.actor.pid]).to.eql([1, 1])
    await cache.set('k', 1)
    await until(async () => (await clientStats(cache)).sharedMemory)
    expect([await cache.get('k'), (await clientStats(cache)).nearHits]).to.eql([1, 1])
  })

  it("keeps TTLs in a client whose clock is a day behind the owner's", async function () {
    await stage.daemon(
      'test',
      {},
      unshared(this, '--time', '--monotonic', '86400', '--fork', '--kill-child'),
    )
    const cache = await (await stage.process()).cache(DAEMON)
    await cache.set('long', 1, { ttl: 3_600_000 })
    await cache.use((cache, s) => cache.set('short', 2, { ttl: 1 }).then(() => s.sleep(5)))
    await until(async () => (await clientStats(cache)).sharedMemory)
    expect([await cache.get('long'), await cache.get('short')]).to.eql([1, undefined])
    expect((await clientStats(cache)).nearHits).to.equal(1)
  })

  describe('gives way to the socket, and says why,', () => {
    it('with near: false, which loads no native code', async () => {
      const { workers } = await stage.cluster(1)
      await worksThroughTheSocket(await workers[0].cache({ near: false }), /near is false/)
      expect(readFileSync(`/proc/${workers[0].pid}/maps`, 'utf8')).not.to.include('koffi')
    })

    it('in a client without koffi, also in the status and in NODE_DEBUG', async () => {
      await stage.daemon()
      const [with_, without] = [
        await stage.process(),
        await stage.process({ env: { NODE_DEBUG: 'hivecache' } }),
      ]
      await without.run(hideKoffi)
      await with_.cache(DAEMON)
      await worksThroughTheSocket(await without.cache(DAEMON), /koffi cannot be loaded/)
      await until(() =>
        /reads go through the socket, because .*koffi/.test(without.child.output.stderr),
      )
      const command = [join(ROOT, 'dist/esm/cli/hivecache.js'), 'status']
      const { stdout } = await stage.spawn(process.execPath, command).done
      expect(stdout.slice(stdout.indexOf('CLIENT PID'))).to.match(
        new RegExp(
          `FROM\\n${with_.pid} +shared memory\\n${without.pid} +the socket, because .*koffi.*\\n$`,
        ),
      )
    })

    it('with an owner without koffi', async () => {
      const primary = await stage.process()
      await primary.run(hideKoffi)
      await primary.cache()
      await worksThroughTheSocket(await (await primary.fork()).cache(), /owner cannot share.*koffi/)
    })

    it('with an owner that may not make so large a file', async () => {
      await stage.daemon('test', {}, limited('-f 1000'))
      await worksThroughTheSocket(
        await (await stage.process()).cache(DAEMON),
        /owner cannot share.*EFBIG/,
      )
    })

    it('in a client that has no address space for it', async () => {
      await stage.daemon()
      const client = await stage.process()
      await stage.limitAddressSpace(client, 512 * MiB)
      await worksThroughTheSocket(await client.cache(DAEMON), /cannot be mapped/)
    })

    it('with an owner that lays it out differently', async () => {
      const daemon = await stage.daemon()
      await daemon.run(async (s) => {
        const { prototype } = (await s.import('../../dist/esm/primary/memory/shared-file.js'))
          .SharedFile
        const { offer } = prototype
        prototype.offer = function () {
          return { ...offer.call(this), layout: -1 }
        }
      })
      await worksThroughTheSocket(await (await stage.process()).cache(DAEMON), /another release/)
    })
  })

  describe('at its limits', () => {
    const fill = async (cache, s, count, length) => {
      for (let i = 0; i < count; i++) await cache.set(i, Buffer.alloc(length, `${i};`))
    }
    const holds = async (cache, s, key, length) =>
      (await cache.get(key))?.equals(Buffer.alloc(length, `${key};`))

    it('holds more than a gigabyte for an owner with a heap of 96 MB', async () => {
      const { primary, workers } = await stage.cluster(1, { execArgv: ['--max-old-space-size=96'] })
      const [own, cache] = [await primary.cache({ maxSize: Infinity }), await workers[0].cache()]
      await own.use(fill, 11_000, 100_000)
      expect([await cache.use(holds, 0, 100_000), await cache.use(holds, 10_999, 100_000)]).to.eql([
        true,
        true,
      ])
      expect(await cache.stats())
        .to.include({ size: 11_000 })
        .and.nested.include({ 'client.nearHits': 2 })
    })

    it('evicts when the owner has no address space left', async () => {
      const { primary, workers } = await stage.cluster(1)
      const [own, cache] = [await primary.cache({ maxSize: Infinity }), await workers[0].cache()]
      await stage.limitAddressSpace(primary, 900 * MiB)
      await own.use(fill, 11_000, 100_000)
      expect([await cache.use(holds, 0, 100_000), await cache.use(holds, 10_999, 100_000)]).to.eql([
        undefined,
        true,
      ])
      expect((await primary.warnings()).map(({ code }) => code)).to.eql(['HIVECACHE_MEMORY'])
    })

    it('evicts from the largest namespace when the machine is full, and refuses what can never fit', async () => {
      const { primary, workers } = await stage.cluster(1)
      await primary.run((s) => {
        s.require('os').freemem = () => 0
        s.require('module').syncBuiltinESMExports()
      })
      const [large, small] = [
        await workers[0].cache(),
        await workers[0].cache({ namespace: 'small' }),
      ]
      await small.set('first', 1)
      await large.use(fill, 4000, 10_000)
      await small.use(fill, 4, 600_000)
      expect(allocatedBy(primary.pid)).to.be.within(12 * MiB, 18 * MiB)
      expect([await small.size(), await large.use(holds, 3999, 10_000)]).to.eql([5, true])

      const count = await large.size()
      await rejects(
        small.use((cache) => cache.set('first', Buffer.alloc(30e6))),
        'ERR_CACHE_LIMIT',
        /no more memory/,
      )
      expect([await small.get('first'), await large.size()]).to.eql([1, count])
      expect((await primary.warnings()).map(({ code }) => code)).to.eql(['HIVECACHE_MEMORY'])
    })

    const EMPTYINGS = {
      clear: (cache) => cache.clear(),
      destroy: (cache) => cache.destroy(),
      'a shrink': (cache) => cache.configure({ max: 100 }),
    }
    for (const [name, empty] of Object.entries(EMPTYINGS)) {
      it(`goes back to the system after ${name}`, async () => {
        const { primary } = await stage.cluster(0)
        const cache = await primary.cache()
        await cache.use(fill, 60_000, 1000)
        expect(allocatedBy(primary.pid)).to.be.above(60e6)
        await cache.use(empty)
        await until(() => allocatedBy(primary.pid) < 4 * MiB)
      })
    }

    it('serves 10,000 small namespaces from a few megabytes, one mapping and one descriptor', async () => {
      const { primary, workers } = await stage.cluster(1)
      const nearHits = await workers[0].run(async (s) => {
        const caches = s.range(
          10_000,
          (i) => new s.SharedCache({ namespace: `${i}`, timeout: 60_000 }),
        )
        await Promise.all(caches.map((cache, i) => cache.set('k', i)))
        s.require('assert').deepStrictEqual(
          await Promise.all(caches.map((cache) => cache.get('k'))),
          s.range(10_000),
        )
        return (await Promise.all(caches.map((cache) => cache.stats()))).filter(
          ({ client }) => client.nearHits,
        ).length
      })
      expect([
        nearHits,
        mappingsOf(workers[0].pid).length,
        descriptorsOf(workers[0].pid).length,
      ]).to.eql([10_000, 1, 1])
      expect(allocatedBy(primary.pid)).to.be.below(4 * MiB)
    })
  })
})
