import { messageOf } from '../../common/errors.js'
import { realNow, within } from '../../common/timers.js'
import { type Address, type ClusterSource, nameOf } from '../clients/source.js'
import { closedError, Connection, Reconnecting } from './connection.js'
import { hashSlot, SLOTS } from './hash-slot.js'
import { CHECK_MS, type Feed, promptly, type Send, type Topology } from './topology.js'

const REDIRECT = /^(MOVED|ASK) \d+ (.*):(\d+)$/
const MAX_REDIRECTS = 16
/** The least time between two reads of the slots that failures and redirects cause. */
const REFRESH_MS = 100
/** The longest wait for the commands that went to a slot's previous node, which may be dead. */
const DRAIN_MS = 1000

type SlotRange = [from: number, to: number, ...nodes: Array<[host: string | null, port: number]>]

interface Node {
  readonly address: Address
  readonly commands: Reconnecting
}

/** The unanswered commands for one slot that were first sent to one node. */
interface Flight {
  readonly node: Node
  readonly replies: Set<Promise<unknown>>
  /** Resolves when the slot's earlier flight has ended. */
  readonly after: Promise<unknown> | undefined
}

/**
 * Routes commands to the primaries of a Redis Cluster. A command is sent again only after MOVED or ASK,
 * which say that it did not run. Replicas are never read: one may still lack a write whose invalidation
 * message has already arrived.
 */
export class Cluster implements Topology {
  readonly isCluster = true

  readonly #source: ClusterSource
  readonly #nodes = new Map<string, Node>()
  readonly #flights = new Map<number, Flight>()
  #slots: Array<Node | undefined> = []
  #primaries: Node[] = []
  #replicas: Address[] = []
  #refreshing: Promise<void> | undefined
  /** The refresh that commands are waiting for. */
  #awaited: Promise<void> | undefined
  #refreshedAt = -Infinity
  /** Nodes take turns, so that one that is cut off from the others is not believed for long. */
  #turn = Math.floor(Math.random() * SLOTS)
  #feedTurn = this.#turn
  #isClosed = false

  constructor(source: ClusterSource) {
    this.#source = source
  }

  async send(key: string, args: string[]): Promise<unknown> {
    const slot = hashSlot(key)
    // Later commands wait with the first, so that they cannot overtake it.
    if (!this.#slots[slot] || this.#awaited) {
      try {
        await (this.#awaited ??= this.#refresh())
      } finally {
        this.#awaited = undefined
      }
    }
    const node = this.#slots[slot]
    if (!node) throw new Error(`CLUSTERDOWN No node serves hash slot ${slot}.`)
    this.#refreshIfOlder(CHECK_MS)

    // When a slot moves, later commands wait for the earlier ones. Otherwise: set 1 goes to the old
    // node, set 2 goes straight to the new one, and set 1 is redirected and overwrites it.
    let flight = this.#flights.get(slot)
    if (flight?.node !== node) {
      const after = flight && within(DRAIN_MS, Promise.allSettled(flight.replies))
      this.#flights.set(slot, (flight = { node, replies: new Set(), after }))
    }
    const reply = this.#route(slot, flight, args)
    flight.replies.add(reply)
    try {
      return await reply
    } finally {
      flight.replies.delete(reply)
      if (flight.replies.size === 0 && this.#flights.get(slot) === flight)
        this.#flights.delete(slot)
    }
  }

  /** Reads the slots first, because a scan is not redirected to a primary that it has left out. */
  async servers(): Promise<Send[]> {
    await this.#refresh()
    return this.#primaries.map(({ commands }) => commands.send)
  }

  reconnect(key: string): void {
    this.#slots[hashSlot(key)]?.commands.renew()
    this.#refreshIfOlder(REFRESH_MS)
  }

  /**
   * A cluster passes each message to all its nodes, so any primary will do. The subscription moves after
   * any failover: the old primary may have taken writes that were lost, or whose messages were.
   */
  async feed(): Promise<Feed> {
    await this.#refresh()
    const primaries = [...this.#primaries]
    return {
      dial: this.#source.serverAt(primaries[this.#feedTurn++ % primaries.length].address),
      hasMoved: async () => {
        await this.#refresh()
        // A primary that joins later is remembered too, so that its failover is noticed.
        primaries.push(...this.#primaries.filter((node) => !primaries.includes(node)))
        return primaries.some((node) => !this.#primaries.includes(node))
      },
    }
  }

  close(): void {
    this.#isClosed = true
    for (const { commands } of this.#nodes.values()) commands.close()
  }

  async #route(slot: number, { node, after }: Flight, args: string[]): Promise<unknown> {
    if (after) await after
    for (let redirects = 0, isAsked = false; ; redirects++) {
      try {
        const connection = node.commands.current()
        // If ASKING fails, so does the command behind it.
        if (isAsked) connection.send(['ASKING']).catch(() => {})
        return await connection.send(args)
      } catch (error) {
        const [, kind, host, port] = REDIRECT.exec(messageOf(error)) ?? []
        if (kind !== 'ASK') this.#refreshIfOlder(REFRESH_MS)
        if (!kind || redirects === MAX_REDIRECTS) throw error
        node = this.#nodeAt({ host: host || node.address.host, port: Number(port) })
        isAsked = kind === 'ASK'
        if (!isAsked) this.#slots[slot] = node
      }
    }
  }

  #nodeAt(address: Address): Node {
    if (this.#isClosed) throw closedError()
    let node = this.#nodes.get(nameOf(address))
    if (!node) {
      node = { address, commands: new Reconnecting(this.#source.serverAt(address)) }
      this.#nodes.set(nameOf(address), node)
    }
    return node
  }

  #refreshIfOlder(ms: number): void {
    // The commands report a cluster that cannot be reached.
    if (!this.#refreshing && realNow() - this.#refreshedAt > ms) this.#refresh().catch(() => {})
  }

  #refresh(): Promise<void> {
    return (this.#refreshing ??= this.#askEach().finally(() => {
      this.#refreshing = undefined
      this.#refreshedAt = realNow()
    }))
  }

  async #askEach(): Promise<void> {
    const known = this.#primaries.map(({ address }) => address)
    const first = this.#turn++ % (known.length || 1)
    const others = [...this.#replicas, ...this.#source.seeds()]
    let failure: unknown = new Error('The cluster client knows no nodes.')
    for (const address of [...known.slice(first), ...known.slice(0, first), ...others]) {
      if (this.#isClosed) throw closedError()
      try {
        return this.#adopt(await this.#ask(address), address)
      } catch (error) {
        failure = error
      }
    }
    throw failure
  }

  async #ask(address: Address): Promise<SlotRange[]> {
    const open = address.options ? undefined : this.#nodes.get(nameOf(address))?.commands.current()
    const connection = open ?? new Connection(this.#source.serverAt(address))
    try {
      return (await promptly(connection.send(['CLUSTER', 'SLOTS']))) as SlotRange[]
    } finally {
      if (!open) connection.destroy()
    }
  }

  #adopt(ranges: SlotRange[], asked: Address): void {
    if (ranges.length === 0) throw new Error(`CLUSTERDOWN ${nameOf(asked)} knows of no slots.`)
    const slots = new Array<Node | undefined>(SLOTS)
    const primaries = new Set<Node>()
    const replicas = new Map<string, Address>()
    for (const [from, to, ...nodes] of ranges) {
      // A node that does not know its own host gives none.
      const [primary, ...rest] = nodes.map(([host, port]) => ({ host: host || asked.host, port }))
      const node = this.#nodeAt(primary)
      slots.fill(node, from, to + 1)
      primaries.add(node)
      for (const replica of rest) replicas.set(nameOf(replica), replica)
    }
    // Only a former primary is let go. A node that ASK has named may have no slots yet.
    for (const node of this.#primaries.filter((each) => !primaries.has(each))) {
      node.commands.retire()
      this.#nodes.delete(nameOf(node.address))
    }
    this.#slots = slots
    this.#primaries = [...primaries]
    this.#replicas = [...replicas.values()]
  }
}
