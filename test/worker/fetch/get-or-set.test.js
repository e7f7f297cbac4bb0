import { expect } from 'chai'
import { startLoad } from '../../support/loads.js'
import { useStage } from '../../support/stage.js'
import { range } from '../../support/tools.js'

describe('getOrSet among real processes', () => {
  const stage = useStage()

  /** The last cache is in the owner's process. */
  async function caches(count, options) {
    const { primary, workers } = await stage.cluster(count)
    return Promise.all([...workers, primary].map((actor) => actor.cache(options)))
  }

  it('gives an overtaken result only to the call that loaded it', async () => {
    const [a, b, owner] = await caches(2)
    const writes = { delete: ['k'], clear: [], deleteByTag: ['t'], set: ['k', 'new'] }
    for (const [write, args] of Object.entries(writes)) {
      const [leader, waiter] = [await startLoad(a, { tags: ['t'] }), await startLoad(b)]
      await owner[write](...args)
      const others = [waiter, await startLoad(a), await startLoad(b)]
      await leader.finish('old')
      expect(await leader.result()).to.equal('old')
      for (const other of others) await other.finish('new')
      for (const other of others) expect(await other.result(), write).to.equal('new')
      expect(await owner.take('k')).to.equal('new')
    }
  })

  it('never stores a result that crosses a delete on its way', async () => {
    const [a, owner] = await caches(1)
    const leader = await startLoad(a)
    await leader.started()
    await a.actor.pause()
    void leader.finish('old')
    await owner.delete('k')
    a.actor.signal('SIGCONT')
    expect([await leader.result(), await owner.has('k')]).to.eql(['old', false])
  })

  it('hands over when the leader dies', async () => {
    const [a, b, owner] = await caches(2, { loadTimeout: 3_600_000 })
    const [, heir, waiter] = [await startLoad(a), await startLoad(b), await startLoad(owner)]
    await a.actor.kill()
    await heir.finish('second')
    expect([await waiter.result(), await waiter.calls()]).to.eql(['second', 0])
  })

  it('lets a waiter that loses every race for the lease load for itself', async () => {
    const [a, owner] = await caches(1)
    await startLoad(owner)
    const waiter = await startLoad(a)
    await waiter.finish('own')
    for (let i = 0; i < 3; i++) {
      expect(await waiter.calls()).to.equal(0)
      // In the owner's process, the new lease is taken before the waiter can hear of the delete.
      await owner.use((cache) => {
        void cache.delete('k')
        cache.getOrSet('k', () => new Promise(() => {})).catch(() => {})
      })
      await a.size()
      await a.size()
    }
    expect([await waiter.result(), await owner.has('k')]).to.eql(['own', false])
  })

  it('never answers with data from before a finished invalidation, under constant writes', async () => {
    const [a, b, owner] = await caches(2)
    await owner.setMany({ row: 0, invalidated: 0 })
    await owner.use((cache, s) => {
      s.writing = (async () => {
        while (!s.stop) {
          const version = await cache.incr('row')
          await cache.delete('k')
          await cache.set('invalidated', version)
          await s.sleep(1)
        }
      })()
    })
    const read = async (cache, s) => {
      const loader = async () => s.sleep(2, await cache.get('row'))
      const reader = async () => {
        let stale = 0
        for (let i = 0; i < 40; i++) {
          const floor = await cache.get('invalidated')
          if (!((await cache.getOrSet('k', loader)) >= floor)) stale++
        }
        return stale
      }
      return Promise.all(s.range(10, reader))
    }
    const stale = await Promise.all([a, b, owner].map((cache) => cache.use(read)))
    await owner.use((_, s) => ((s.stop = true), s.writing))
    expect(stale.flat()).to.eql(range(30, () => 0))
  })

  it('without an owner, shares a load only with the calls that began before it', async () => {
    const options = { name: 'nobody', autostart: false, connectTimeout: 20, timeout: 20 }
    const cache = await (await stage.process()).cache(options, { open: false })
    const first = await startLoad(cache)
    await first.started()
    const later = [await startLoad(cache), await startLoad(cache)]
    await first.finish('old')
    for (const each of later) await each.finish('new')
    const all = [first, ...later]
    expect(await Promise.all(all.map((each) => each.result()))).to.eql(['old', 'new', 'new'])
    expect(await Promise.all(all.map((each) => each.calls()))).to.eql([1, 1, 0])
    const cycle = (cache) =>
      cache.getOrSet('k', () => cache.getOrSet('k', () => 1)).catch((error) => error.code)
    expect(await cache.use(cycle)).to.equal('ERR_CACHE_LOAD_CYCLE')
  })

  it("gives the other processes the plain fields of a loader's error", async () => {
    const [a, b, owner] = await caches(2)
    const [leader, ...waiters] = [
      await startLoad(a),
      await startLoad(b, { method: 'fetch' }),
      await startLoad(owner),
    ]
    await leader.use((load) => {
      class NotFound extends Error {
        get expose() {
          return true
        }
        get broken() {
          throw new Error('unreadable')
        }
      }
      NotFound.prototype.status = 404
      const error = new NotFound('gone', { cause: new TypeError('inner') })
      const response = { at: new Date(0), ids: [1n], socket: process.stdout, retry() {}, error }
      load.ending.fail(Object.assign(error, { response, huge: 'x'.repeat(1e6) }))
    })
    for (const waiter of waiters) {
      expect(await waiter.error()).to.eql({
        name: 'Error',
        message: 'gone',
        status: 404,
        expose: true,
        cause: { name: 'TypeError', message: 'inner' },
        response: { at: new Date(0), ids: [1n] },
      })
    }
  })

  it('shares a memoized bound function between processes, and no other', async () => {
    const [a, b] = await caches(2)
    const source = `
      const table = (name) => ({ findById(id) { return [name, id, process.pid] } })
      const [users, orders] = [table('user'), table('order')]
      exports.user = (cache) => cache.memoize(users.findById.bind(users))(7)
      exports.order = (cache) => cache.memoize(orders.findById.bind(orders))(7)`
    const file = stage.file('finders.cjs', source)
    const find = (cache, s, file, kind) => s.require(file)[kind](cache)
    expect(await a.use(find, file, 'user')).to.eql(['user', 7, a.actor.pid])
    expect(await b.use(find, file, 'order')).to.eql(['order', 7, b.actor.pid])
    expect(await b.use(find, file, 'user')).to.eql(['user', 7, a.actor.pid])
  })
})
