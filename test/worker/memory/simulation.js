/**
 * The real owner and clients in one process, joined by streams and by a SlowMemory. A seed decides
 * when each byte of a frame arrives, and which of the owner's writes land between any two loads of a read.
 */
import { Duplex } from 'node:stream'
import { Connection } from '../../../dist/esm/primary/server/connection.js'
import { OwnerMemory } from '../../../dist/esm/primary/memory/owner-memory.js'
import { Owner } from '../../../dist/esm/primary/owner.js'
import { StoreHeader } from '../../../dist/esm/protocol/memory/layout.js'
import { Cache } from '../../../dist/esm/worker/cache.js'
import { Client } from '../../../dist/esm/worker/client.js'
import { Link } from '../../../dist/esm/worker/link/link.js'
import { RemoteChannel } from '../../../dist/esm/worker/channel/remote-channel.js'
import { byIds } from '../../support/checked-values.js'
import { recordCall } from '../../support/linearizable.js'
import { range, seeded } from '../../support/tools.js'
import { SlowMemory, withPlainAtomics } from './slow-memory.js'

const OPTIONS = { failsafe: 'reject', timeout: 60_000, connectTimeout: 60_000 }
const turn = () => new Promise(setImmediate)

/** One direction of a connection. */
class Pipe {
  bytes = Buffer.alloc(0)
  closed = false
  source = new Duplex({
    read() {},
    write: (chunk, _, done) => {
      this.bytes = Buffer.concat([this.bytes, chunk])
      this.written = this.memory?.written
      done()
    },
  })

  /** An owner's pipe has its memory: no reply arrives before the writes that came before it. */
  constructor(memory) {
    this.memory = memory
  }

  deliver(random) {
    const length = random() < 0.3 ? random.int(this.bytes.length) : this.bytes.length
    const piece = this.bytes.subarray(0, length)
    this.bytes = this.bytes.subarray(length)
    if (length > 0) {
      this.memory?.applyUpTo(this.written)
      this.target.push(piece)
    } else if (this.closed && this.bytes.length === 0) {
      this.target.destroy()
    }
  }
}

export const simulate = (seed) => withPlainAtomics(() => run(seeded(seed)))

async function run(random, steps = 600) {
  const history = []
  const seen = { racedLoads: 0, moves: 0, restarts: 0, nearHits: 0 }
  let connections = []
  let [time, lastValue, pending] = [0, 0, 0]
  let owner, memory, store, fillerId

  /** What the history does not show, but readers must survive: neighbours, resizing and compaction. */
  function disturb() {
    if (random() < 0.85) {
      const key = `neighbour ${random.int(8)}`
      return store.delete(key) || store.set(key, 'x'.repeat(random.int(40)))
    }
    const { arena } = owner.memory
    const before = store.table.slots.address(store.table.oldest)
    range(5, () => arena.free(arena.allocate(256_000, fillerId)))
    if (store.table.slots.address(store.table.oldest) !== before) seen.moves++
  }

  function beforeLoad() {
    const dice = random()
    if (dice < 0.03) random.pick(connections)?.up.deliver(random)
    else if (dice < 0.06) disturb()
    if (memory.applied === memory.written || random() < 0.5) return
    seen.racedLoads++
    memory.applyUpTo(memory.applied + 1 + random.int(random() < 0.5 ? 4 : 100))
  }

  function startOwner() {
    memory = new SlowMemory(beforeLoad)
    owner = new Owner('test', Object.assign(new OwnerMemory(memory), { share() {} }))
    // The seed of the hashes must come from the simulation's.
    const { seqlocks, arena } = owner.memory
    const header = seqlocks.allocateStore()
    seqlocks.write(header, StoreHeader.seed, random.int(2 ** 31))
    seqlocks.allocateStore = () => header
    ;({ store } = owner.open('n', { remote: false, notify() {}, hasRoom: () => true }))
    fillerId = arena.register({})
  }

  /** The old owner runs no more, and its clients learn of that only when their pipes say so. */
  function restart() {
    const start = ++time
    for (const { up, down } of connections) {
      up.deliver = () => {}
      down.closed = true
    }
    memory.applyUpTo(Infinity)
    memory.live = false
    startOwner()
    seen.restarts++
    history.push({ op: 'clear', start, end: ++time })
  }

  function newCache() {
    let dialed
    async function dial() {
      const [up, down] = [new Pipe(), new Pipe((dialed = memory))]
      up.target = down.source
      down.target = up.source
      new Connection(owner, down.source, {})
      connections.push({ up, down })
      return up.source
    }
    const link = new Link({ owner: 'the test', advice: '', dial }, () => {})
    link.attachment.connected = () =>
      Object.assign(link.attachment, { memory: dialed, reason: undefined })
    return new Cache(new Client(OPTIONS, 'daemon', new RemoteChannel(link, 'n', () => {})))
  }

  startOwner()
  const caches = range(3, newCache)
  const traffic = { random, keys: ['a', 'b', 'c'], now: () => ++time, nextValue: () => ++lastValue }
  const calls = []
  const call = (cache, writes) => {
    pending++
    calls.push(recordCall(byIds(cache), history, { ...traffic, writes }).finally(() => pending--))
  }
  const deliver = () => {
    connections = connections.filter(({ up }) => !up.source.destroyed)
    const connection = random.pick(connections)
    connection?.[random() < 0.5 ? 'up' : 'down'].deliver(random)
  }

  for (let step = 0; step < steps; step++) {
    const dice = random()
    if (dice < 0.003) restart()
    else if (dice < 0.1 && pending < 6) call(caches[0], 1)
    else if (dice < 0.45 && pending < 8) call(caches[1 + random.int(2)], 0.05)
    else if (dice < 0.5) await null
    else if (dice < 0.7) await turn()
    else range(3, deliver)
  }
  const ending = Promise.all(calls).then(async () => {
    for (const cache of caches)
      seen.nearHits += (await cache.stats().catch(() => {}))?.client.nearHits ?? 0
    await Promise.all(caches.map((cache) => cache.close()))
  })
  let ended = false
  for (ending.finally(() => (ended = true)).catch(() => {}); !ended; await turn()) deliver()
  await ending
  return { history, ...seen }
}
