/** A daemon outlives deploys, and during a reload two releases run. */
import { cpSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect } from 'chai'
import { isOlder } from '../../dist/esm/protocol/hand-over.js'
import { OPERATIONS } from '../../dist/esm/protocol/operations.js'
import { startLoad } from '../support/loads.js'
import { ORDER } from '../support/classes.js'
import { checkOutRelease, RELEASES, useRelease } from '../support/released.js'
import { ACTOR, ROOT, useStage } from '../support/stage.js'
import { rejects, until } from '../support/tools.js'

const DAEMON = { name: 'test', autostart: false }

for (const version of RELEASES) {
  describe(`beside release ${version}`, function () {
    this.timeout(300_000)
    besideRelease(version)
  })
}

function besideRelease(version) {
  const isFirst = version === '0.1.0'
  const release = useRelease(version)
  const stage = useStage()
  const programOf = (age) => (age === 'old' ? release.actor : ACTOR)

  it("today's version is later, or its clients would leave that release's daemon in place", () => {
    const versionAt = (root) => JSON.parse(readFileSync(join(root, 'package.json'))).version
    expect(versionAt(release.root)).to.equal(version)
    expect(isOlder(version, versionAt(ROOT))).to.equal(true)
  })

  it('every operation keeps its code', async () => {
    const old = await import(join(release.root, 'dist/esm/protocol/operations.js'))
    // In the first release, an operation's code is its place in the list.
    for (const [place, name] of old.OPERATION_NAMES.entries())
      expect(OPERATIONS[name].code, name).to.equal(isFirst ? place : old.OPERATIONS[name].code)
    const codes = Object.values(OPERATIONS).map(({ code }) => code)
    expect(new Set(codes).size).to.equal(codes.length)
  })

  it("today's build passes that release's behaviour suite", async () => {
    const cwd = stage.file('suite')
    checkOutRelease(version, cwd, 'test', 'package.json')
    cpSync(join(ROOT, 'dist'), join(cwd, 'dist'), { recursive: true })
    // The releases gave one result to arguments that differ in the order of their fields, which was wrong.
    const cases = join(cwd, 'test/behaviour/fetch.js')
    writeFileSync(cases, readFileSync(cases, 'utf8').replace('{ y: 2, x: 1 }', '{ x: 1, y: 2 }'))
    const mocha = [
      join(ROOT, 'node_modules/mocha/bin/mocha.js'),
      '--timeout',
      '30000',
      '--reporter',
      'dot',
    ]
    const { code, stdout, stderr } = await stage.spawn(
      process.execPath,
      [...mocha, 'test/behaviour.test.js'],
      { cwd },
    ).done
    expect(code, stdout + stderr).to.equal(0)
    expect(Number(/(\d+) passing/.exec(stdout)[1])).to.be.above(500)
  })

  it('getOrSet survives a write under the old owner, which passes on errors too', async () => {
    await stage.daemon('test', {}, { program: release.actor })
    const [a, b] = await Promise.all([0, 1].map(async () => (await stage.process()).cache(DAEMON)))
    const [leader, waiter] = [await startLoad(a), await startLoad(b)]
    await a.delete('k')
    await Promise.all([leader.finish('old'), waiter.finish('new')])
    expect([await leader.result(), await waiter.result(), await a.get('k')]).to.eql([
      'old',
      'new',
      'new',
    ])

    await a.delete('k')
    const [failing, told] = [await startLoad(a), await startLoad(b)]
    await failing.fail()
    expect(await told.error()).to.include({ message: 'gone', code: 'E_GONE' })
  })

  it("an old client that waits gets a new client's error", async () => {
    await stage.daemon()
    const [a, b] = await Promise.all(
      [ACTOR, release.actor].map(async (program) =>
        (await stage.process({ program })).cache(DAEMON),
      ),
    )
    const [failing, told] = [await startLoad(a), await startLoad(b, { method: 'fetch' })]
    await failing.fail()
    expect(await told.error()).to.include({ message: 'gone', code: 'E_GONE' })
  })

  it('instances survive the old snapshot, and an old client reads their fields', async () => {
    const options = { snapshot: stage.file('snapshot') }
    const writer = await stage.process()
    const onOrders = (task) =>
      writer.run(async (s, task) => {
        const shop = await s.import('./classes.js')
        const options = { name: 'test', autostart: false, timeout: 20_000, classes: shop.CLASSES }
        const cache = await s.SharedCache.open(options)
        if (task === 'set') await cache.set('k', shop.makeOrder())
        return cache
          .get('k')
          .then(shop.describeOrder)
          .finally(() => cache.close())
      }, task)
    const old = await stage.daemon('test', options, { program: release.actor })
    await onOrders('set')
    const readBuyer = async (s) => {
      const classes = (await s.import('./classes.js').catch(() => {}))?.CLASSES
      const options = { name: 'test', autostart: false, timeout: 20_000 }
      const cache = await s.SharedCache.open({ ...options, ...(classes && { classes }) })
      return (await cache.get('k')).buyer.name
    }
    expect(await old.run(readBuyer)).to.equal('Ada')
    await old.run((s) => s.server.close())
    await stage.daemon('test', options)
    expect(await onOrders('get')).to.equal(ORDER)
  })

  for (const [ownerAge, clientAge] of [
    ['old', 'new'],
    ['new', 'old'],
  ]) {
    const MODES = {
      daemon: async () => {
        await stage.daemon('test', {}, { program: programOf(ownerAge) })
        return [await stage.process({ program: programOf(clientAge) }), DAEMON]
      },
      primary: async () => {
        const { primary } = await stage.cluster(0, { program: programOf(ownerAge) })
        await primary.run(
          (s, exec) => s.require('cluster').setupPrimary({ exec }),
          programOf(clientAge),
        )
        return [await primary.fork()]
      },
    }
    for (const [mode, start] of Object.entries(MODES)) {
      it(`the ${clientAge} client passes its behaviour suite with the ${ownerAge} ${mode}`, async () => {
        const [client, options] = await start()
        const count = await client.run(async (s, options) => {
          const { CASES, runCase } = await s.import('../behaviour/index.js')
          // An older daemon causes a warning, which no case expects.
          await (await s.SharedCache.open({ ...options, timeout: 20_000 })).close()
          for (const title of CASES.keys()) await runCase(s, title, options)
          return CASES.size
        }, options)
        expect(count).to.be.above(70)
      })
    }

    it(`old and new clients see each other's writes, plain and layered, with the ${ownerAge} daemon`, async () => {
      await stage.daemon('test', {}, { program: programOf(ownerAge) })
      const actors = await Promise.all(
        ['old', 'new'].map((age) => stage.process({ program: programOf(age) })),
      )
      const caches = await Promise.all(actors.map((actor) => actor.cache(DAEMON)))
      const setLayered = async (cache, s, value) => {
        const { LayeredCache } = await s.import('hivecache/layers')
        await new LayeredCache([cache], { timeout: 20_000 }).set('k', value)
      }
      for (let n = 0; n < 8; n++) {
        await (n < 4 ? caches[n % 2].set('k', { n }) : caches[n % 2].use(setLayered, { n }))
        for (const cache of [...caches, ...caches, ...caches])
          expect(await cache.get('k')).to.eql({ n })
      }
      const { client } = await caches[1].stats()
      if (ownerAge === 'new') expect(client.sharedMemory).to.equal(true)
      if (!isFirst) return
      if (ownerAge === 'old')
        expect(client.sharedMemoryReason).to.equal('the owner is of an older release')
      const status = [join(ROOT, 'dist/esm/cli/hivecache.js'), 'status']
      expect((await stage.spawn(process.execPath, status).done).stdout).to.include('older release')
    })

    it(`a blocked client of the ${ownerAge} daemon serves none of its values once the ${clientAge} one has a write`, async () => {
      const first = await stage.daemon('test', {}, { program: programOf(ownerAge) })
      const reader = await (await stage.process({ program: programOf(ownerAge) })).cache(DAEMON)
      await reader.set('k', 'first')
      await until(async () => (await reader.get('k'), (await reader.stats()).client.nearHits > 0))
      const { unblock } = await stage.blockBeforeGet(reader, 'k')
      await first.kill()
      await (
        await (await stage.daemon('test', {}, { program: programOf(clientAge) })).cache(DAEMON)
      ).set('k', 'second')
      expect(await unblock()).to.be.oneOf(['second', undefined])
    })

    /** In an actor, with a cache of the release at `root`: a layered cache's deletion of its copies. */
    async function dropCopies(s, root, path, options) {
      const from = (path) => s.import(`${root}/dist/esm/${path}.js`)
      const cache = await (await from('index')).SharedCache.open({ timeout: 20_000, ...options })
      const client =
        cache[Symbol.for('hivecache.versionedClient')]?.client ??
        cache[Symbol.for('hivecache.client')]
      const driver = new (await from(path)).SharedDriver(client, 20_000)
      await cache.set('copy', 1, { tags: ['hivecache/layers mark'] })
      const hold = await driver.hold(['k'], 'watch', 0)
      await driver.markCopies('hivecache/layers mark')((start) => start())
      return [await cache.has('copy'), await hold.isIntact('k')]
    }

    it(`the ${clientAge} layers' deletion of their copies breaks holds in the ${ownerAge} owner`, async () => {
      const folder = clientAge === 'old' && isFirst ? 'layers' : 'layers/drivers'
      const from = [clientAge === 'old' ? release.root : ROOT, `${folder}/shared-driver`]
      await stage.daemon('test', {}, { program: programOf(ownerAge) })
      const primary = await withBoth()
      for (const options of [DAEMON, {}])
        expect(await primary.run(dropCopies, ...from, options)).to.eql([false, false])
    })

    /** A process in which the first release is the owner, and the second is `s.other`. */
    async function withBoth() {
      const { primary } = await stage.cluster(0, { program: programOf(ownerAge) })
      await primary.run(
        async (s, root) => {
          s.fromOther = (path) => s.import(`${root}/dist/esm/${path}.js`)
          s.other = await s.fromOther('index')
        },
        clientAge === 'old' ? release.root : ROOT,
      )
      return primary
    }

    it(`in one process, the ${clientAge} release shares the ${ownerAge} one's owner`, async () => {
      const primary = await withBoth()
      const seen = await primary.run(
        async (s, suite) => {
          const { CASES, runCase } = await s.import(suite)
          for (const title of CASES.keys())
            await runCase({ ...s, SharedCache: s.other.SharedCache }, title)
          await s.other.serve()
          await new s.SharedCache().set('a', [1])
          await new s.other.SharedCache().set('b', [2])
          const { default: Compat } = await s.fromOther('compat/index')
          return [await new s.other.SharedCache().get('a'), Compat.getAllCaches().default.get('b')]
        },
        join(programOf(clientAge), '../../behaviour/index.js'),
      )
      expect([...seen, await (await (await primary.fork()).cache()).get('b')]).to.eql([
        [1],
        [2],
        [2],
      ])
    })

    it(`in one process, the ${clientAge} adapters and layers refuse the ${ownerAge} cache clearly`, async () => {
      const primary = await withBoth()
      await primary.run(async (s) => {
        const { KeyvStore } = await s.fromOther('adapters/keyv')
        const { LayeredCache } = await s.fromOther('layers/index')
        const cache = new s.SharedCache()
        for (const use of [() => new KeyvStore(cache), () => new LayeredCache([cache])])
          await s.rejects(Promise.resolve().then(use), 'ERR_CACHE_PROTOCOL', /two releases/)
      })
    })
  }
}

describe('beside release 0.1.0, which has no policies and fewer operations', function () {
  this.timeout(300_000)
  const release = useRelease('0.1.0')
  const stage = useStage()

  it('a policy never reaches the old release, which would refuse all the settings with it', async () => {
    const first = await stage.daemon()
    const [fresh, old] = [await stage.process(), await stage.process({ program: release.actor })]
    const cache = await fresh.cache({ ...DAEMON, policy: 's3-fifo', max: 5 })
    const oldCache = await old.cache(DAEMON)
    await first.kill()
    await stage.daemon('test', {}, { program: release.actor })
    for (const each of [cache, oldCache])
      expect((await until(() => each.configure())).max).to.equal(5)
    expect(await cache.configure({ policy: 's3-fifo', max: 6 })).to.include({ max: 6 })
    const messages = (await fresh.warnings()).map(({ message }) => message)
    expect(messages.filter((message) => message.includes('uses LRU'))).to.have.length(1)
  })

  it('settings with a policy reach the old owner from a process that exits at once', async () => {
    const daemon = await stage.daemon('test', {}, { program: release.actor })
    await stage.script(() => {
      const { SharedCache } = require('hivecache')
      const cache = new SharedCache({ name: 'test', max: 2, policy: 's3-fifo', timeout: 10_000 })
      for (const key of [1, 2, 3]) void cache.set(key, key)
      process.exit()
    })
    expect(await (await daemon.cache(DAEMON)).keys()).to.eql([3, 2])
  })

  it('a call that the old owner does not know is refused, and the connection stays', async () => {
    await stage.daemon('test', {}, { program: release.actor })
    const cache = await (await stage.process()).cache(DAEMON)
    const callNewOperation = async (cache, s) => {
      const { clientOf } = await s.import('../../dist/esm/worker/client-of.js')
      return clientOf(cache).call('reportReads', ['', 0, 0, 0])
    }
    await rejects(cache.use(callNewOperation), 'ERR_CACHE_PROTOCOL', /newer than/)
    await cache.set('k', 1)
    expect((await cache.stats()).client).to.include({ failures: 0, pending: 0 })
  })
})
