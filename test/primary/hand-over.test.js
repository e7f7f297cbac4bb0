import { rmSync } from 'node:fs'
import { expect } from 'chai'
import { isOlder } from '../../dist/esm/protocol/hand-over.js'
import { NEW_STEPS, OLD_STEPS, signalAt, startCounting, startIn } from '../support/hand-over.js'
import { isRunning, isStopped } from '../support/processes.js'
import { SAMPLES } from '../support/samples.js'
import { useStage } from '../support/stage.js'
import { range, rejects, until } from '../support/tools.js'

const DAEMON = { name: 'test', autostart: false, failsafe: 'reject' }
const HOUR = 3_600_000
const UNHARMED = { failures: [], isExact: true }

describe('a hand-over', function () {
  this.timeout(60_000)
  const stage = useStage()
  let old, next, client, cache

  const takeOver = (actor = next, options) =>
    startIn(actor, { name: 'test', takeOver: 'restart', ...options })
  const ownerOf = (cache) =>
    cache.use(async (cache, s) => {
      const { clientOf } = await s.import('../../dist/esm/worker/client-of.js')
      return (await clientOf(cache).callOrThrow('overview', [])).pid
    })
  const exit = (actor) => until(() => !isRunning(actor.pid))

  /** Runs `meanwhile` while the old daemon is frozen. */
  async function handOverAround(meanwhile) {
    await signalAt(next, 'received', 'SIGSTOP')
    const taking = takeOver()
    await until(() => isStopped(next.pid))
    await meanwhile()
    next.signal('SIGCONT')
    await taking
  }

  beforeEach(async () => {
    ;[old, next, client] = await Promise.all(range(3, () => stage.process()))
    await startIn(old, { name: 'test', release: '1.0.0' })
    cache = await client.cache(DAEMON)
  })

  it('carries every entry, its order, tags, size and deadline, the settings and the counts', async () => {
    await cache.configure({ max: 9000, ttl: 2 * HOUR, prune: '0 0 * * *', allowStale: true })
    await cache.setMany([...SAMPLES, ...range(3000, (i) => [i, { i }])])
    await cache.set('large', 'é日'.repeat(3_000_000), { ttl: 0 })
    await cache.set('tagged', 1, { tags: ['a', 'b'], ttl: HOUR, size: 7 })
    await cache.set('expired', 1, { ttl: 0.001 })
    await cache.configure({ maxEntrySize: 1000 })
    await Promise.all([cache.get(5), cache.get('absent')])
    // Nothing but the daemon remembers this namespace.
    const closed = await client.cache({ ...DAEMON, namespace: 'closed', max: 3 })
    await Promise.all([closed.set('k', 1), closed.close()])
    const state = () =>
      cache.use(async (cache) => ({
        stats: { ...(await cache.stats()), client: undefined },
        settings: await cache.configure(),
        entries: (await cache.dump()).map(([key, entry]) => [key, { ...entry, start: 0 }]),
        left: [await cache.getRemainingTTL('tagged'), await cache.getRemainingTTL('expired')],
      }))

    const { left, ...before } = await state()
    await takeOver()
    await exit(old)
    const { left: leftAfter, ...after } = await state()
    expect(after).to.eql(before)
    expect(leftAfter[0]).to.be.within(left[0] - 60_000, left[0])
    expect(leftAfter[1]).to.be.below(0)
    expect(await cache.deleteByTag('b')).to.equal(1)
    const reopened = await client.cache({ ...DAEMON, namespace: 'closed' })
    expect([await reopened.get('k'), (await reopened.configure()).max]).to.eql([1, 3])
    expect(await ownerOf(cache)).to.equal(next.pid)
    expect((await cache.stats()).client).to.include({ sharedMemory: true, failures: 0 })
    expect(await client.warnings()).to.eql([])
  })

  it('carries the counts of a namespace that has no entries and no settings', async () => {
    await cache.get('absent')
    expect(await cache.stats()).to.include({ misses: 1 })
    await takeOver()
    await exit(old)
    expect(await cache.stats()).to.include({ misses: 1 })
  })

  it('serves while it copies, and carries what changes meanwhile', async () => {
    await cache.use((cache, s) => cache.setMany(s.range(10_000, (i) => [i, 'x'.repeat(1000)])))
    await signalAt(next, 'begun', 'SIGSTOP')
    const taking = takeOver()
    await until(() => isStopped(next.pid))
    // The newest entries have been sent by now, and the oldest cannot have been.
    await cache.use(async (cache) => {
      for (const key of [0, 9999]) await cache.set(key, 'new', { tags: ['t'] })
      await cache.deleteMany([1, 9998])
    })
    next.signal('SIGCONT')
    await taking
    expect(await cache.getMany([0, 9999, 1, 9998])).to.eql(['new', 'new', undefined, undefined])
    expect([await cache.size(), await cache.deleteByTag('t')]).to.eql([9998, 2])
    expect(await ownerOf(cache)).to.equal(next.pid)
  })

  it('leaves the old daemon whole if the successor dies in the middle of the copy', async () => {
    await cache.use((cache, s) => cache.setMany(s.range(10_000, (i) => [i, 'x'.repeat(1000)])))
    await signalAt(next, 'begun', 'SIGSTOP')
    takeOver().catch(() => {})
    await until(() => isStopped(next.pid))
    await cache.delete(9999)
    await next.kill()
    const lastLine = () => old.run((s) => s.log.at(-1))
    await until(async () => (await lastLine()).includes('given up'))
    const leftOver = await old.run((s) => {
      const { watcher, freedSlots } = s.daemon.owner.namespaces.get('default').store.table
      return [watcher, freedSlots.length, s.log.some((line) => line.includes('frozen'))]
    })
    expect(leftOver).to.eql([undefined, 0, false])
    await takeOver(await stage.process())
    expect([await cache.size(), await cache.has(9999)]).to.eql([9999, false])
  })

  it('fails no call, and applies none twice, three times in a row', async () => {
    await client.run(startCounting, 'test')
    const successors = [next, await stage.process(), await stage.process()]
    for (const successor of successors) await takeOver(successor)
    expect(await client.run((s) => s.stopCounting())).to.eql(UNHARMED)
    await Promise.all([old, ...successors.slice(0, 2)].map(exit))
    await rejects(stage.daemon(), 'ERR_CACHE_ALREADY_SERVED')
  })

  it('makes calls wait past their timeout, in layers and new clients too, while reads go on', async () => {
    const newcomer = await stage.process()
    const hasty = await client.cache({ ...DAEMON, timeout: 1000 })
    await hasty.set('old', 1)
    await hasty.use(async (cache, s) => {
      const { LayeredCache } = await s.import('hivecache/layers')
      s.layered = new LayeredCache([cache], { timeout: 1000 })
    })
    await handOverAround(async () => {
      await newcomer.run((s, options) => {
        s.call = new s.SharedCache({ ...options, timeout: 1000, connectTimeout: 1000 }).incr('old')
      }, DAEMON)
      const read = hasty.use(async (cache, s) => {
        s.calls = Promise.all([cache.set('new', 2), s.layered.set('layered', 3)])
        await s.sleep(1500)
        return cache.get('old')
      })
      expect(await read).to.equal(1)
    })
    await Promise.all([client.run((s) => s.calls), newcomer.run((s) => s.call)])
    expect(await cache.getMany(['old', 'new', 'layered'])).to.eql([2, 2, 3])
  })

  it('gives a client that was blocked throughout no stale value', async () => {
    await cache.set('k', { v: 'old' })
    for (let i = 0; i < 4; i++) await cache.get('k')
    const { unblock } = await stage.blockBeforeGet(cache, 'k')
    await takeOver()
    await (await next.cache(DAEMON)).set('k', { v: 'new' })
    expect(await unblock()).to.eql({ v: 'new' })
    await exit(old)
  })

  it('applies the writes of a client that has gone meanwhile', async () => {
    await handOverAround(async () => {
      await cache.use((cache, s) => (void cache.incr('k'), s.sleep(1)))
      await client.kill()
    })
    await exit(old)
    const reader = await next.cache(DAEMON)
    expect(await until(() => reader.get('k'))).to.equal(1)
  })

  it('lets a listing go on, with the values of the moment', async () => {
    await cache.setMany(range(5000, (i) => [i, 'old']))
    await cache.use(
      async (cache, s) => void (await (s.entries = cache[Symbol.asyncIterator]()).next()),
    )
    await takeOver()
    const last = await stage.process()
    await takeOver(last)
    await cache.setMany([
      [0, 'new'],
      [1, undefined],
    ])
    const rest = await client.run(async (s) => {
      const entries = []
      for await (const entry of s.entries) entries.push(entry)
      return entries
    })
    expect(rest).to.eql([...range(4997, (i) => [4998 - i, 'old']), [0, 'new']])
    await Promise.all([old, next].map(exit))
  })

  it('answers the callers of a load that spans it, and does not store what a write overtook', async () => {
    const waiter = await (await stage.process()).cache(DAEMON)
    await cache.use(async (cache, s) => {
      s.result = cache.fetch('k', () => (s.gate('began').open(), s.gate('origin')))
      await s.gate('began')
    })
    await waiter.use((cache, s) => ((s.result = cache.fetch('k', () => 'second')), cache.size()))
    await takeOver()
    expect(await waiter.actor.run((s) => s.result)).to.equal('second')
    await waiter.delete('k')
    expect(await client.run((s) => (s.gate('origin').open('first'), s.result))).to.equal('first')
    expect(await cache.has('k')).to.equal(false)
  })

  it('keeps subscriptions, and says that changes may have been missed', async () => {
    await cache.use((cache, s) => {
      cache.on('missed', s.gate('missed').open).on('set', s.gate('set').open)
      return cache.size()
    })
    await takeOver()
    await client.run((s) => s.gate('missed'))
    await cache.set('k', 1)
    expect(await client.run((s) => s.gate('set'))).to.equal('k')
  })

  describe('keeps the hold by which a layered cache says that it is subscribed', () => {
    /** Takes such a hold, and resolves to whether nobody else had one. */
    const share = (cache, id, letGo) =>
      cache.use(
        async (cache, s, [id, letGo]) => {
          const { clientOf } = await s.import('../../dist/esm/worker/client-of.js')
          const client = clientOf(cache)
          const [[isAlone]] = await client.callOrThrow('hold', [id, ['mark'], 'share', Infinity])
          if (letGo) client.channel.sendOneWay('letGo', [id, undefined])
          await cache.size()
          return isAlone
        },
        [id, letGo],
      )
    const isAlone = async () => share(await (await stage.process()).cache(DAEMON), 1, true)

    it('once its client has moved, until that lets go', async () => {
      await share(cache, 1)
      await takeOver()
      await exit(old)
      await cache.size()
      expect(await isAlone()).to.equal(false)
      await cache.use(async (cache, s) => {
        const { clientOf } = await s.import('../../dist/esm/worker/client-of.js')
        clientOf(cache).channel.sendOneWay('letGo', [1, undefined])
      })
      await takeOver(await stage.process())
      await exit(next)
      await cache.size()
      expect(await isAlone()).to.equal(true)
    })

    it('while its client is relayed', async () => {
      await share(cache, 1)
      const { unblock } = await stage.blockBeforeGet(cache, 'k')
      await takeOver()
      await until(async () => !(await isAlone()))
      await unblock()
    })

    it('if the successor fails', async () => {
      await share(cache, 1)
      await signalAt(next, 'received', 'SIGKILL')
      takeOver().catch(() => {})
      await exit(next)
      expect(await isAlone()).to.equal(false)
    })
  })

  it('fails no call if the socket is removed before the relays have connected', async () => {
    const socket = await old.run(async (s) => {
      const address = await s.import('../../dist/esm/protocol/transport/address.js')
      return address.socketPath(address.daemonAddress('test'))
    })
    await client.run(startCounting, 'test')
    await signalAt(old, 'published', 'SIGSTOP')
    await signalAt(next, 'committed', 'SIGSTOP')
    const taking = takeOver()
    await until(() => isStopped(old.pid))
    rmSync(socket)
    old.signal('SIGCONT')
    await until(() => isStopped(next.pid))
    await old.run((s) => s.sleep(20))
    next.signal('SIGCONT')
    await taking
    expect(await client.run((s) => s.stopCounting())).to.eql(UNHARMED)
  })

  it('drops no client if there are more than the successor has room to queue', async () => {
    await client.run(async (s) => {
      const [address, { connectTo }, { hello }] = await Promise.all(
        ['transport/address', 'transport/sockets', 'wire/frame-writer'].map((file) =>
          s.import(`../../dist/esm/protocol/${file}.js`),
        ),
      )
      s.dropped = 0
      for (let i = 0; i < 700; i++) {
        const socket = await connectTo(address.socketPath(address.daemonAddress('test')))
        socket.on('close', () => s.dropped++).write(hello({}))
        await new Promise((resolve) => socket.once('data', resolve))
      }
    })
    await signalAt(next, 'committed', 'SIGSTOP')
    const taking = takeOver()
    await until(() => isStopped(next.pid))
    await old.run((s) => s.sleep(20))
    next.signal('SIGCONT')
    await taking
    await until(async () => {
      expect(await client.run((s) => s.dropped)).to.equal(0)
      return (await next.run((s) => s.daemon.owner.clients.size)) > 700
    })
  })

  it('is refused to a successor whose hello makes no sense, and the daemon goes on', async () => {
    await cache.set('k', 1)
    await rejects(
      takeOver(next, { takeOver: 'upgrade', release: 2 }),
      'ERR_CACHE_HAND_OVER',
      /hello/,
    )
    await rejects(takeOver(next, { takeOver: 'other' }), 'ERR_CACHE_HAND_OVER', /hello/)
    expect([await ownerOf(cache), await cache.get('k')]).to.eql([old.pid, 1])
  })

  for (const step of NEW_STEPS.slice(0, -1)) {
    it(`leaves the old daemon serving if the successor is killed when it has ${step}`, async () => {
      await client.run(startCounting, 'test')
      await signalAt(next, step, 'SIGKILL')
      takeOver().catch(() => {})
      await exit(next)
      expect(await client.run((s) => s.stopCounting())).to.eql(UNHARMED)
      expect(await ownerOf(cache)).to.equal(old.pid)
    })
  }

  it('gives up on a successor that has stopped, which then cannot take over', async () => {
    await signalAt(next, 'listening', 'SIGSTOP')
    const taking = rejects(takeOver(), 'ERR_CACHE_HAND_OVER', /closed the connection/)
    await until(() => isStopped(next.pid))
    await cache.set('k', 1)
    next.signal('SIGCONT')
    await taking
    expect(await (await next.cache(DAEMON)).get('k')).to.equal(1)
    expect(await ownerOf(cache)).to.equal(old.pid)
  })

  for (const step of OLD_STEPS) {
    it(`leaves the name free if the old daemon is killed at the step "${step}"`, async () => {
      await signalAt(old, step, 'SIGKILL')
      await rejects(takeOver(), 'ERR_CACHE_HAND_OVER')
      // A dying process closes its connection and its lock at different moments.
      await exit(old)
      const { pid } = await stage.daemon()
      expect(await ownerOf(cache)).to.equal(pid)
    })
  }

  it('is given up if the successor has no room for every entry', async () => {
    await cache.use((cache, s) => cache.setMany(s.range(200, (i) => [i, 'x'.repeat(1e6)])))
    await next.run((s) => s.import('../../dist/esm/primary/server/daemon.js').then(() => {}))
    stage.limitAddressSpace(next, 150e6)
    takeOver().catch(() => {})
    await until(() => old.run((s) => s.log.some((line) => line.includes('given up'))))
    expect([await ownerOf(cache), await cache.size()]).to.eql([old.pid, 200])
  })

  it('is an upgrade only to a newer release, and a failed one is not tried again', async () => {
    const upgrade = (actor, release) => takeOver(actor, { takeOver: 'upgrade', release })
    for (const release of ['0.9.0', '1.0.0'])
      await rejects(upgrade(next, release), 'ERR_CACHE_ALREADY_SERVED', /not of an older release/)
    await signalAt(next, 'begun', 'SIGKILL')
    upgrade(next, '1.1.0').catch(() => {})
    await exit(next)
    await cache.size()
    const last = await stage.process()
    await rejects(upgrade(last, '1.1.0'), 'ERR_CACHE_HAND_OVER', /has failed before/)
    await upgrade(last, '1.10.0')
    expect(await ownerOf(cache)).to.equal(last.pid)
  })

  it('is no failure for an upgrade whose hello was still on its way when a rival won', async () => {
    const upgrade = (actor) => takeOver(actor, { takeOver: 'upgrade', release: '1.1.0' })
    await next.run((s) => {
      const { prototype } = s.require('net').Socket
      const { write } = prototype
      prototype.write = function (bytes, ...rest) {
        if (s.isDelayed || !bytes.includes('takeOver')) return write.call(this, bytes, ...rest)
        return (s.isDelayed = true)
      }
    })
    const losing = rejects(upgrade(next), 'ERR_CACHE_ALREADY_SERVED', /not of an older release/)
    await until(() => next.run((s) => s.isDelayed))
    await upgrade(await stage.process())
    await losing
  })

  it('is refused by a daemon that no client started', async () => {
    await stage.daemon('supervised')
    await rejects(takeOver(next, { name: 'supervised' }), 'ERR_CACHE_HAND_OVER', /not started by/)
  })
})

it('releases are ordered as semver orders them', () => {
  const ORDER = ['0.2.0', '0.9.1', '0.10.0-rc.2', '0.10.0-rc.10', '0.10.0', '1.0.0+build']
  for (const [i, a] of ORDER.entries())
    for (const [j, b] of ORDER.entries()) expect(isOlder(a, b), `${a} < ${b}`).to.equal(i < j)
})
