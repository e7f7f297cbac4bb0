import { expect } from 'chai'
import { range, rejects } from '../support/tools.js'

export default {
  async 'sets, gets and deletes'({ open }) {
    const cache = open()
    expect(await cache.get('a')).to.equal(undefined)
    expect(await cache.set('a', 1)).to.equal(true)
    expect([await cache.get('a'), await cache.peek('a'), await cache.has('a')]).to.eql([1, 1, true])
    expect([await cache.delete('a'), await cache.delete('a')]).to.eql([true, false])
    expect([await cache.get('a'), await cache.has('a')]).to.eql([undefined, false])
  },

  async 'deletes on a value of undefined'({ open }) {
    const cache = open()
    await cache.set('a', 1)
    expect(await cache.set('a', undefined)).to.equal(false)
    expect(await cache.has('a')).to.equal(false)
  },

  async 'keeps all different keys apart'({ open }) {
    const cache = open()
    const keys = [1, '1', '', ' ', 'a\0', 'a', '__proto__', 'constructor', 1.5, NaN, 'NaN', 2 ** 53]
    keys.push('\ud800', '\ud801', '\ufffd', 'é', 'e\u0301', '😀', 'k'.repeat(5000), -1, Infinity)
    for (const [i, key] of keys.entries()) await cache.set(key, i)
    for (let round = 0; round < 3; round++) {
      expect(await Promise.all(keys.map((key) => cache.get(key)))).to.eql(range(keys.length))
    }
    expect(await cache.rkeys()).to.eql(keys)
  },

  async 'keeps namespaces apart, and shares one between instances'({ open }) {
    const [a, b, other] = [open(), open(), open({ namespace: '__proto__' })]
    await a.set('k', 1)
    expect([await b.get('k'), await other.get('k')]).to.eql([1, undefined])
    await other.clear()
    expect(await a.get('k')).to.equal(1)
  },

  async 'applies calls in order, awaited or not'({ open }) {
    const cache = open()
    await cache.set('k', 'first')
    await cache.get('k')
    const writes = [
      [() => cache.set('k', 'second'), 'second'],
      [() => cache.delete('k'), undefined],
      [() => cache.setMany({ k: 'third' }, { tags: ['t'] }), 'third'],
      [() => cache.deleteByTag('t'), undefined],
      [() => cache.incr('k'), 1],
      [() => cache.clear(), undefined],
      [() => cache.setIfAbsent('k', 'fourth'), 'fourth'],
      [() => cache.deleteByPrefix('k'), undefined],
    ]
    let old = 'first'
    for (const [write, value] of writes) {
      const [before, , after] = await Promise.all([cache.get('k'), write(), cache.get('k')])
      expect([before, after], String(write)).to.eql([old, value])
      old = await cache.get('k')
    }
  },

  async 'lets one setIfAbsent win'({ open }) {
    const cache = open()
    const won = await Promise.all(range(5, (i) => cache.setIfAbsent('k', i)))
    expect(won).to.eql([true, false, false, false, false])
    expect(await cache.get('k')).to.equal(0)
  },

  async counts({ open }) {
    const cache = open()
    expect([await cache.incr('n'), await cache.incr('n', 4.5), await cache.decr('n')]).to.eql([
      1, 5.5, 4.5,
    ])
    expect([await cache.decr('m', 2), await cache.incr('m', 0)]).to.eql([-2, -2])
    await cache.set('n', 10)
    await Promise.all(range(100, () => cache.incr('n')))
    expect(await cache.get('n')).to.equal(110)
  },

  async 'refuses to count with what is not a number, and keeps it'({ open }) {
    const cache = open()
    await cache.set('n', '5')
    await rejects(cache.incr('n'), 'ERR_CACHE_NOT_A_NUMBER', /'n'/)
    expect(await cache.get('n')).to.equal('5')
  },

  async 'takes and pops'({ open }) {
    const cache = open()
    await cache.setMany({ a: 1, b: 2, c: 3 })
    expect(await Promise.all([cache.take('b'), cache.take('b')])).to.eql([2, undefined])
    await cache.get('a')
    expect([await cache.pop(), await cache.pop(), await cache.pop()]).to.eql([3, 1, undefined])
  },

  async 'updates atomically'({ open }) {
    const cache = open()
    await Promise.all(range(50, (i) => cache.update('list', async (old = []) => [...old, i])))
    expect(await cache.get('list')).to.eql(range(50))
    expect(await cache.update('list', () => undefined)).to.equal(undefined)
    expect(await cache.has('list')).to.equal(false)
  },

  async 'runs an update again if the key changed under it'({ open }) {
    const cache = open()
    await cache.set('k', 1, { tags: ['kept'] })
    const seen = []
    const result = await cache.update('k', async (old) => {
      if (seen.push(old) === 1) await cache.incr('k', 9)
      return old * 2
    })
    expect([result, seen]).to.eql([20, [1, 10]])
    expect((await cache.info('k')).tags).to.eql(['kept'])
  },

  async 'leaves the entry alone when an update throws'({ open }) {
    const cache = open()
    await cache.set('k', 1)
    await rejects(
      cache.update('k', () => Promise.reject(new Error('no'))),
      /no/,
    )
    expect(await cache.update('k', (old) => old + 1)).to.equal(2)
  },

  async 'deletes by prefix, read as plain text'({ open }) {
    const cache = open()
    await cache.setMany(['u.*1', 'u.*2', 'u:1', 12, '12'].map((key) => [key, 0]))
    expect([await cache.deleteByPrefix('u.*'), await cache.deleteByPrefix('1')]).to.eql([2, 1])
    expect(await cache.rkeys()).to.eql(['u:1', 12])
  },

  async 'deletes by the tags that an entry has now'({ open }) {
    const cache = open()
    await cache.set('a', 1, { tags: ['x', 'y'] })
    await cache.set('b', 2, { tags: ['x'] })
    await cache.set('c', 3, { tags: ['x'] })
    await cache.set('c', 4)
    await cache.get('a')
    expect([await cache.deleteByTag('x'), await cache.deleteByTag('y')]).to.eql([2, 0])
    expect([await cache.get('a'), await cache.entries()]).to.eql([undefined, [['c', 4]]])
  },

  async 'spares what is written during a long deletion, and hides the rest at once'({ open }) {
    const cache = open()
    await cache.setMany(range(60_000, (i) => [`k${i}`, i]))
    const [count, , last] = await Promise.all([
      cache.deleteByPrefix('k'),
      cache.set('k59998', 'new'),
      cache.get('k59999'),
    ])
    expect([count, last]).to.eql([60_000, undefined])
    expect(await cache.entries()).to.eql([['k59998', 'new']])
  },

  async 'reports what a call did in status'({ open }) {
    const cache = open({ maxSize: 100, sizeCalculation: (value) => value.length })
    const [added, replaced, large, hit, miss, has, counted] = range(7, () => ({}))
    await cache.set('k', 'one', { status: added })
    await cache.set('k', 'three', { status: replaced, ttl: 60_000 })
    await cache.set('l', 'x'.repeat(101), { status: large })
    await cache.get('k', { status: hit })
    await cache.get('l', { status: miss })
    await cache.has('k', { status: has })
    await open().incr('n', 1, { ttl: 5000, status: counted })
    expect(added).to.include({ set: 'add', entrySize: 3, totalCalculatedSize: 3 })
    expect(replaced).to.include({ set: 'replace', oldValue: 'one', ttl: 60_000 })
    expect(large).to.include({ set: 'miss', maxEntrySizeExceeded: true })
    expect([hit.get, miss.get, has.has]).to.eql(['hit', 'miss', 'hit'])
    expect(hit.remainingTTL).to.be.within(40_000, 60_000)
    expect(counted).to.include({ set: 'add', value: 1, ttl: 5000 })
  },

  async 'counts every hit and miss in stats'({ open }) {
    const cache = open({ max: 2 })
    await cache.setMany({ a: 1, b: 2, c: 3 })
    for (const key of 'abbbbc') await cache.get(key)
    await cache.delete('c')
    const { client, ...counts } = await cache.stats()
    expect(counts).to.include({ hits: 5, misses: 1, sets: 3, deletes: 1, evictions: 1, size: 1 })
    expect(client).to.include({ failures: 0, pending: 0, connected: true })
  },

  async 'settles pending calls on close, refuses later ones, and keeps the entries'({ open }) {
    const [cache, other] = [open(), open()]
    const pending = cache.set('k', 1)
    await cache.close()
    expect(await pending).to.equal(true)
    await rejects(cache.get('k'), 'ERR_CACHE_CLOSED')
    await rejects(cache.keys(), 'ERR_CACHE_CLOSED')
    expect(await other.get('k')).to.equal(1)
  },

  async 'destroys a namespace'({ open }) {
    const cache = open({ max: 5 })
    await cache.set('k', 1)
    await cache.destroy()
    const next = open()
    expect([await next.size(), (await next.configure()).max]).to.eql([0, 0])
  },

  async "keeps an updated entry's deadline and given size, and lets an update nest"({ open }) {
    const cache = open({ maxSize: 10 })
    await cache.set('k', 1, { size: 2, ttl: 3_600_000 })
    let nested
    await cache.update('k', async (old) => old + (await (nested ??= cache.update('k', () => 5))))
    expect(await cache.info('k'))
      .to.include({ value: 10, size: 2 })
      .and.have.property('ttl')
  },
}
