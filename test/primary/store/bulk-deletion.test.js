import { expect } from 'chai'
import { SharedCache } from 'hivecache'
import sinon from 'sinon'
import { NONE } from '../../../dist/esm/primary/store/slots.js'
import { range } from '../../support/tools.js'

const HOUR = 3_600_000
const [KEPT, DOOMED] = [1000, 50_000]
const namespace = 'bulk'
const storeOf = () => globalThis[Symbol.for('hivecache.host')].owner.namespaces.get(namespace).store
const entries = (prefix, count) => range(count, (i) => [`${prefix}:${i}`, i])

describe('while a long deletion is under way', () => {
  let cache
  afterEach(() => new SharedCache({ namespace }).destroy().then(() => cache.close()))

  /** The entries that stay are the least recently used. Each entry has a size of 10. */
  async function fill(options) {
    cache = new SharedCache({ namespace, sizeCalculation: () => 10, ...options })
    await cache.setMany(entries('keep', KEPT))
    const expired = { ttl: HOUR, start: performance.now() - 2 * HOUR, tags: ['x'] }
    await cache.setMany(entries('x', DOOMED), expired)
  }
  const count = async (prefix) => (await cache.keys()).filter((k) => k.startsWith(prefix)).length

  const DELETIONS = {
    deleteByPrefix: [() => cache.deleteByPrefix('x:'), DOOMED, { deletes: DOOMED }],
    deleteByTag: [() => cache.deleteByTag('x'), DOOMED, { deletes: DOOMED }],
    purgeStale: [() => cache.purgeStale(), true, { expirations: DOOMED }],
  }
  for (const [name, [remove, result, counts]] of Object.entries(DELETIONS)) {
    function start() {
      const removing = remove()
      expect(storeOf().table.size, 'the walk has not ended').to.be.above(KEPT)
      return removing
    }

    for (const bound of [{ max: KEPT + DOOMED }, { maxSize: 10 * (KEPT + DOOMED) }]) {
      it(`${name} counts as done for the totals and for ${Object.keys(bound)}`, async () => {
        await fill(bound)
        const asked = Promise.all([start(), cache.size(), cache.calculatedSize(), cache.stats()])
        await Promise.all(entries('new', 30_000).map((entry) => cache.set(...entry)))
        const [removed, size, calculatedSize, stats] = await asked
        expect([removed, size, calculatedSize]).to.eql([result, KEPT, 10 * KEPT])
        expect(stats).to.include({ size, calculatedSize, ...counts })
        expect(await cache.stats()).to.include({ size: KEPT + 30_000, evictions: 0, ...counts })
        expect(await count('keep')).to.equal(KEPT)
      })
    }

    it(`${name} leaves nothing for pop or a lower bound to take`, async () => {
      await fill()
      await cache.getMany(entries('keep', KEPT).map(([key]) => key))
      const asked = [start(), cache.configure({ max: KEPT }), cache.pop()]
      const [removed, , popped] = await Promise.all(asked)
      expect([removed, popped, await count('keep')]).to.eql([result, 0, KEPT - 1])
    })

    it(`${name} keeps its count, and size its answer, across a clear`, async () => {
      await fill()
      const asked = [start(), cache.size(), cache.clear(), cache.size()]
      expect(await Promise.all(asked)).to.eql([result, KEPT, undefined, 0])
    })

    it(`${name} frees its memory before a write that finds none evicts`, async () => {
      await fill()
      const removing = start()
      // The fault: there is no memory for one more entry than the table has at present.
      const { table } = storeOf()
      const full = table.size
      const put = sinon.stub(table, 'put')
      put.callsFake((...args) => (table.size < full ? put.wrappedMethod.apply(table, args) : NONE))
      expect(await Promise.all([removing, cache.set('new', 1)])).to.eql([result, true])
      expect([put.firstCall.returnValue, await count('keep')]).to.eql([NONE, KEPT])
      expect(await cache.stats()).to.include({ size: KEPT + 1, evictions: 0 })
      put.restore()
    })

    it(`close waits for ${name}`, async () => {
      await fill()
      const order = []
      void start().then(() => order.push(name))
      await cache.close()
      expect([order, storeOf().table.size]).to.eql([[name], KEPT])
    })
  }

  it('evicts the oldest entries after all, if the deletion frees no room', async () => {
    await fill({ max: KEPT + DOOMED })
    const removing = cache.deleteByPrefix('nothing')
    for (const entry of entries('new', 5)) void cache.set(...entry)
    expect(await Promise.all([removing, cache.size()])).to.eql([0, KEPT + DOOMED])
    expect(await cache.getMany(['keep:4', 'keep:5'])).to.eql([undefined, 5])
  })

  it('lets no large write take the store far past its bound', async () => {
    await fill({ maxSize: 10 * (KEPT + DOOMED) })
    void cache.deleteByPrefix('x:')
    void cache.set('large', 1, { size: 10 * DOOMED })
    expect(storeOf().table.totalSize).to.equal(10 * (KEPT + DOOMED))
    expect(await count('keep')).to.equal(KEPT)
  })

  it('gives the size after a shrinking, and close waits for that too', async () => {
    await fill()
    const asked = Promise.all([cache.configure({ max: 10 }), cache.size(), cache.calculatedSize()])
    await cache.close()
    expect([storeOf().table.size, ...(await asked).slice(1)]).to.eql([10, 10, 100])
  })
})
