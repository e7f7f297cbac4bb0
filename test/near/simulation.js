/**
 * The real owner and clients in one process, joined by streams and a change log that live in memory.
 * A seed decides when each byte arrives, and what the owner does in the middle of a read of the log.
 */
import { Duplex } from 'node:stream'
import { ChangeLog } from '../../dist/esm/primary/change-log.js'
import { Connection } from '../../dist/esm/primary/connection.js'
import { Owner } from '../../dist/esm/primary/owner.js'
import { Cache } from '../../dist/esm/worker/cache.js'
import { Client } from '../../dist/esm/worker/client.js'
import { DirectChannel } from '../../dist/esm/worker/direct-channel.js'
import { Link } from '../../dist/esm/worker/link.js'
import { RemoteChannel } from '../../dist/esm/worker/remote-channel.js'
import { recordCall } from '../support/linearizable.js'
import { range, seeded } from '../support/tools.js'

const RING = 8
const OPTIONS = { failsafe: 'reject', timeout: 60_000, connectTimeout: 60_000 }
const turn = () => new Promise(setImmediate)

/** One direction of a connection. */
class Pipe {
  bytes = Buffer.alloc(0)
  closed = false
  source = new Duplex({
    read() {},
    write: (chunk, _, done) => done(void (this.bytes = Buffer.concat([this.bytes, chunk]))),
  })

  deliver(random) {
    const length = random() < 0.3 ? random.int(this.bytes.length) : this.bytes.length
    const piece = this.bytes.subarray(0, length)
    this.bytes = this.bytes.subarray(length)
    if (length > 0) this.target.push(piece)
    else if (this.closed && this.bytes.length === 0) this.target.destroy()
  }
}

export async function simulate(seed, { steps = 600 } = {}) {
  const random = seeded(seed)
  const history = []
  const files = new Map()
  const seen = { wraps: 0, restarts: 0, nearHits: 0 }
  let connections = []
  let [time, lastValue, pending] = [0, 0, 0]
  let owner, inOwner

  function createFile() {
    const file = {
      path: `log ${files.size}`,
      bytes: Buffer.alloc(RING * 16),
      isPresent: () => true,
    }
    files.set(file.path, file)
    return Object.assign(file, {
      write(bytes, length, position) {
        if (position === 0 && length < RING * 16) seen.wraps++
        bytes.copy(file.bytes, position, 0, length)
      },
      kill: () => (file.bytes = Buffer.alloc(0)),
    })
  }

  const openLog = (path) => ({
    read(into, length, position) {
      const file = files.get(path)
      const copy = (from, to) =>
        file.bytes.subarray(position + from, position + to).copy(into, from)
      const tear = random.int(length)
      const first = copy(0, tear)
      if (random() < 0.3) random.pick(connections)?.up.deliver(random)
      return first + copy(tear, length)
    },
    isPresent: () => true,
    close() {},
  })

  async function dial() {
    const [up, down] = [new Pipe(), new Pipe()]
    up.target = down.source
    down.target = up.source
    new Connection(owner, down.source, {})
    connections.push({ up, down })
    return up.source
  }

  function startOwner() {
    for (const file of files.values()) file.kill()
    owner = new Owner('test', new ChangeLog(RING))
    owner.log.createFile = createFile
    inOwner = new Cache(new Client(OPTIONS, 'local', new DirectChannel(owner, 'n', () => {})))
  }

  /** The old owner runs no more, and its clients learn of that only when their pipes say so. */
  function restart() {
    const start = ++time
    for (const { up, down } of connections) {
      up.deliver = () => {}
      down.closed = true
    }
    startOwner()
    seen.restarts++
    history.push({ op: 'clear', start, end: ++time })
  }

  startOwner()
  const caches = range(3, () => {
    const link = new Link({ owner: 'the test', advice: '', dial, openLog }, () => {})
    return new Cache(new Client(OPTIONS, 'daemon', new RemoteChannel(link, 'n', () => {})))
  })
  const traffic = { random, keys: ['a', 'b', 'c'], now: () => ++time, nextValue: () => ++lastValue }
  const calls = []
  const call = (cache, writes) => {
    pending++
    calls.push(recordCall(cache, history, { ...traffic, writes }).finally(() => pending--))
  }
  const deliver = () => {
    connections = connections.filter(({ up }) => !up.source.destroyed)
    const connection = random.pick(connections)
    connection?.[random() < 0.5 ? 'up' : 'down'].deliver(random)
  }

  for (let step = 0; step < steps; step++) {
    const dice = random()
    if (dice < 0.003) restart()
    else if (dice < 0.04) call(inOwner, 1)
    else if (dice < 0.35 && pending < 8) call(random.pick(caches), 0.2)
    else if (dice < 0.45) await null
    else if (dice < 0.65) await turn()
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
