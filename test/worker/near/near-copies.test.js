import { expect } from 'chai'
import { Owner } from '../../../dist/esm/primary/owner.js'
import { CHANGED, Codec } from '../../../dist/esm/values/codec.js'
import { StoreReader } from '../../../dist/esm/worker/memory/store-reader.js'
import { NearCopies } from '../../../dist/esm/worker/near/near-copies.js'
import { range } from '../../support/tools.js'

describe('near copies', () => {
  const caller = { codec: new Codec(), clone: true }
  let store, reader, copies

  const write = (key, n) => store.set(key, caller.codec.encode({ text: `text ${n}`, n }))

  function read(key, meanwhile) {
    const copy = copies.find(reader.hashOf(key))
    if (copy?.suits(key, caller) && reader.isCurrent(copy)) return copy.value()
    reader.lookUp(key)
    meanwhile?.()
    return copies.decodeAndKeep(caller, key, reader)
  }

  /** Whether the key has a copy after it has changed 50 times, with this many reads of each version. */
  function hasCopyWith(readsOfEach) {
    for (const n of range(50)) {
      write('k', n)
      range(readsOfEach, () => expect(read('k').n).to.equal(n))
    }
    return copies.find(reader.hashOf('k')) !== undefined
  }

  beforeEach(() => {
    const owner = new Owner('test')
    ;({ store } = owner.open('n', { remote: false, notify() {}, hasRoom: () => true }))
    reader = new StoreReader(owner.memory, store.location)
    copies = new NearCopies()
    // Teach the reader the shape.
    range(500, (n) => [write(n, n), read(n)])
  })
  afterEach(() => copies.clear())

  it('are kept for a key only while it is read many times between changes', () => {
    expect([2, 20, 2].map(hasCopyWith)).to.eql([false, true, false])
  })

  it('do not serve a key with the copy of another that has the same hash', () => {
    // A number that is no integer is hashed as its text.
    expect(reader.hashOf(1.5)).to.equal(reader.hashOf('1.5'))
    write(1.5, 1)
    write('1.5', 2)
    for (const [key, n] of [
      [1.5, 1],
      ['1.5', 2],
      [1.5, 1],
    ])
      range(20, () => expect(read(key).n).to.equal(n))
    expect(copies.find(reader.hashOf(1.5))).to.not.equal(undefined)
  })

  it('do not mix two versions when the owner overwrites a value that is being decoded', () => {
    for (const encode of [(value) => caller.codec.encode(value), JSON.stringify]) {
      const put = (n) => store.set('k', encode({ text: `text ${n}`, n }))
      put(11)
      expect(read('k', () => put(22))).to.equal(CHANGED)
      expect(read('k')).to.eql({ text: 'text 22', n: 22 })
    }
  })
})
