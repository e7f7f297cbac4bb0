/** The copy that a daemon makes while it serves, with both owners in this process. */
import { expect } from 'chai'
import { LiveCopy } from '../../dist/esm/primary/hand-over/live-copy.js'
import { StateImporter } from '../../dist/esm/primary/hand-over/state.js'
import { Owner } from '../../dist/esm/primary/owner.js'
import { range, seeded } from '../support/tools.js'

const HOUR = 3_600_000

/** Everything that a hand-over must carry: a line for each namespace, and then for its entries from the oldest. */
function contentsOf(owner) {
  const lines = []
  for (const { name, exists, stamped, store } of owner.namespaces.values()) {
    if (!exists) continue
    const { table, counts } = store
    lines.push([name, Object.entries(stamped).sort(), counts, table.size, table.totalSize])
    for (let slot = table.oldest; slot !== 0; slot = table.slots.newer(slot)) {
      if (table.find(table.key(slot)) !== slot) throw new Error('An entry is not in the index.')
      const time = [table.ttl(slot), table.ttl(slot) && table.start(slot)]
      lines.push([table.key(slot), table.sizeOf(slot), time, table.tagsOf(slot), table.value(slot)])
    }
  }
  return lines.map((line) => JSON.stringify(line))
}

describe('a live copy', () => {
  let old, next

  beforeEach(() => ([old, next] = [new Owner(), new Owner()]))
  afterEach(() => [old, next].forEach((owner) => owner.close()))

  /** The namespace, as a client's request finds it. */
  function enter(name) {
    const namespace = old.namespace(name)
    namespace.exists = true
    namespace.operations++
    return namespace
  }

  function fill(name, count) {
    for (let i = 0; i < count; i++)
      enter(name).store.set(`key ${i}`, `\x01${i}`.padEnd(400), { tags: [`tag ${i % 7}`] })
  }

  /** Calls `meanwhile` after each message until the freeze. Returns the bytes of rows sent after it. */
  function copy(meanwhile) {
    const [live, importer] = [new LiveCopy(old), new StateImporter(next, 0)]
    let step = 0
    for (const messages of [live.begin(), live.changes()]) {
      for (const message of messages) {
        importer.add(message)
        meanwhile(step++)
      }
    }
    old.finishWork()
    let bytes = 0
    for (const message of live.finish()) {
      importer.add(message)
      if (message[0] === 'rows') bytes += message[2].length
    }
    importer.finish()
    const [copied, original] = [next, old].map(contentsOf)
    // A diff of thousands of entries would hide the first that is wrong.
    for (const [i, line] of original.entries()) expect(copied[i]).to.equal(line)
    expect(copied.length).to.equal(original.length)
    for (const tag of ['tag 3', '日', 'é']) {
      const [copied, original] = [next, old].map((owner) => {
        for (const { store } of owner.namespaces.values()) void store.deleteByTag(tag)
        owner.finishWork()
        return [...owner.namespaces.values()].reduce((sum, { store }) => sum + store.table.size, 0)
      })
      expect(copied, `entries without the tag ${tag}`).to.equal(original)
    }
    return bytes
  }

  for (const seed of range(8)) {
    it(`ends with exactly the entries, order, settings and counts of the moment (seed ${seed})`, () => {
      const random = seeded(seed)
      const names = ['a', 'b', 'c', 'new']
      for (const name of names.slice(0, 3)) fill(name, 1000)
      const key = () =>
        random.pick([`key ${random.int(1200)}`, random.int(50) / 2, `é日 ${random.int(50)}`])
      const value = () =>
        random.pick([random(), '\x01', `\x01日${random()}`, '\x01'.padEnd(random.int(900))])
      const params = () => ({
        ttl: random.pick([0, HOUR]),
        size: random.pick([undefined, 1 + random.int(500)]),
        tags: random.pick([
          undefined,
          [`tag ${random.int(7)}`],
          ['日', 'é', `own ${random()}`],
          ['é', 'x'.repeat(300)],
        ]),
      })
      const often = [
        ({ store }) => store.set(key(), value(), params()),
        ({ store }) => store.delete(key()),
        ({ store }) => store.touch(key(), random.pick([undefined, Infinity, 2 * HOUR])),
        ({ store }) => store.get(key()),
      ]
      const seldom = [
        (namespace) => namespace.configure({ max: 500 + random.int(500) }),
        (namespace) => namespace.configure({ ttl: HOUR + random.int(9), maxEntrySize: 700 }),
        ({ store }) => store.deleteByPrefix(`key ${random.int(20)}`),
        ({ store }) => store.deleteByTag(`tag ${random.int(7)}`),
        (namespace) => namespace.clear(),
        (namespace) => namespace.destroy(),
        (namespace) => (namespace.destroy(), old.forgetIfUnused(namespace)),
      ]
      copy(() => {
        for (let i = 0; i < 50; i++) random.pick(often)(enter(random.pick(names)))
        if (random() < 0.3) void random.pick(seldom)(enter(random.pick(names)))
      })
    })
  }

  it('leaves only the last changes for the freeze', () => {
    fill('a', 3000)
    expect(copy((step) => enter('a').store.set(step, 1))).to.be.within(1, 1000)
  })

  it('copies a namespace again if more keys change than it may keep, and no other', () => {
    fill('quiet', 2000)
    fill('flooded', 2000)
    let isDone = false
    const bytes = copy(() => {
      if (isDone || !next.namespaces.has('flooded')) return
      isDone = true
      const { store } = enter('flooded')
      const keys = range(100, (i) => `${i}`.padEnd(100_000))
      for (const key of keys) store.set(key, 1)
      for (const key of [...keys, 'key 1999']) store.delete(key)
      enter('quiet').store.delete('key 1')
    })
    expect(bytes).to.be.within(1999 * 400, 2000 * 500)
  })

  it('carries a value that is larger than a page', () => {
    fill('a', 3)
    enter('a').store.set('large', '\x01'.padEnd(3_000_000, 'é日'), { tags: ['t'] })
    copy(() => {})
  })
})
