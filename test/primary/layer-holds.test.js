import { expect } from 'chai'
import fc from 'fast-check'
import { Owner } from '../../dist/esm/primary/owner.js'
import { StoreReader } from '../../dist/esm/worker/memory/store-reader.js'
import { greeting, rawSocket, request } from '../support/raw.js'
import { useStage } from '../support/stage.js'
import { range, until } from '../support/tools.js'

const KEYS = ['a:1', 'a:2', 'b:1', 7]

/** A store whose keys all have an old value, with a layered writer and a rival. */
function setUp() {
  const owner = new Owner('test')
  const open = () => owner.open('n', { remote: false, notify() {}, hasRoom: () => true })
  const [{ namespace, store, peer }, rival] = [open(), open().peer]
  const { holds } = namespace
  let id = 100
  const writeHeld = (key, mode, condition, params) => {
    holds.take(rival, ++id, [key], mode, 1000)
    holds.write(rival, id, condition, [key], [id], [params])
  }
  holds.take(peer, 1, [], 'watch', 0)
  for (const key of KEYS) store.set(key, 0)
  const reader = new StoreReader(owner.memory, store.location)
  const changes = {
    set: (key) => store.set(key, 1),
    delete: (key) => store.delete(key),
    fill: (key) => writeHeld(key, 'watch', 'if-held'),
    earlierSet: (key) => writeHeld(key, 'write', 'else-delete', { version: 40 }),
    laterSet: (key) => writeHeld(key, 'write', 'else-delete', { version: 60 }),
    steal: (key) => holds.take(rival, ++id, [key], 'steal', 1000),
    abandon: (key) => [holds.take(rival, ++id, [key], 'write', 0), holds.letGo(rival, id)],
    deleteByPrefix: () => store.deleteByPrefix('a:'),
    clear: () => namespace.clear(),
  }
  /** Writes -1 to every key under hold 2, and returns what the store then has. */
  function finish() {
    holds.write(
      peer,
      2,
      'else-delete',
      KEYS,
      KEYS.map(() => -1),
      [{ version: 50 }],
    )
    const values = KEYS.map((key) => store.peek(key))
    owner.close()
    return values
  }
  const now = () => [holds.generation, reader.changeCount()]
  return { holds, peer, store, changes, now, finish }
}

describe('a hold that counts from an earlier moment', () => {
  it('ends as one that was taken at that moment', () => {
    const names = ['set', 'delete', 'fill', 'earlierSet', 'laterSet', 'steal', 'abandon']
    const name = fc.constantFrom(...names, ...names, 'deleteByPrefix', 'clear')
    const steps = fc.array(fc.tuple(name, fc.constantFrom(...KEYS)), { maxLength: 5 })
    const check = (before, missed, after) => {
      const [early, late] = [setUp(), setUp()]
      const run = (steps) => {
        for (const { changes } of [early, late]) for (const [name, key] of steps) changes[name](key)
      }
      run(before)
      early.holds.take(early.peer, 2, KEYS, 'write', 0)
      const moment = late.now()
      run(missed)
      late.holds.takeSince(late.peer, 2, KEYS, ...moment)
      run(after)
      expect(late.finish()).to.eql(early.finish())
    }
    fc.assert(fc.property(steps, steps, steps, check), { numRuns: 1000 })
  })

  const CASES = {
    'holds across as many changes as the owner remembers': [-1, (n) => range(4096, n.changes.set)],
    'is broken by more changes than that': [undefined, (n) => range(4097, n.changes.set)],
    'is broken by a change of a key that is too long to remember': [
      undefined,
      (n) => n.changes.set('k'.repeat(2000)),
    ],
  }
  for (const [title, [expected, meanwhile]] of Object.entries(CASES)) {
    it(title, () => {
      const namespace = setUp()
      const moment = namespace.now()
      meanwhile(namespace)
      namespace.holds.takeSince(namespace.peer, 2, KEYS, ...moment)
      expect(namespace.finish()[0]).to.equal(expected)
    })
  }

  it("is broken if the moment is another store's", () => {
    const [old, successor] = [setUp(), setUp()]
    successor.holds.takeSince(successor.peer, 2, KEYS, ...old.now())
    old.finish()
    expect(successor.finish()).to.eql(KEYS.map(() => undefined))
  })
})

describe("a store's generation", () => {
  const stage = useStage()

  it('changes when the owner stops reading a client, whose next request may be a hold', async () => {
    await stage.daemon()
    const cache = await (await stage.process()).cache({ name: 'test', failsafe: 'reject' })
    const generation = () =>
      cache.use(async (cache, s) => {
        const { clientOf } = await s.import('../../dist/esm/worker/internal.js')
        return (await clientOf(cache).callOrThrow('hold', [0, [], 'watch', 0]))[2]
      })
    await cache.set('large', 'x'.repeat(1e6))
    const before = await generation()
    expect(await generation()).to.equal(before)
    const socket = await rawSocket(stage)
    socket.write(Buffer.concat([greeting(), ...range(20, (i) => request('get', i + 1, 'large'))]))
    await until(async () => (await generation()) !== before)
    socket.destroy()
  })
})
