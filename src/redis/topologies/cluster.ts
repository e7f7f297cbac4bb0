import { messageOf } from '../../common/errors.js'
import { realNow, within } from '../../common/timers.js'
import { type Address, type ClusterSource, nameOf } from '../clients/source.js'
import { type Caller, waitFor } from './caller.js'
import { closedError, Connection, Reconnecting } from './connection.js'
import { hashSlot, SLOTS } from './hash-slot.js'
import {
  CHECK_MS,
  type Feed,
  type InSteps,
  promptly,
  type Send,
  type Topology,
} from './topology.js'

const REDIRECT = /^(MOVED|ASK) \d+ (.*):(\d+)$/
const MIGRATING = /^(ASK|TRYAGAIN) /
const MAX_REDIRECTS = 16
/** The least time between two reads of the slots that failures and redirects cause. */
const REFRESH_MS = 100
/** The longest wait for the next of the commands that went to a slot's previous node, which may be dead. */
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
  /** Set once the node has refused a write. It resolves when the last refused command so far has ended. */
  detour?: Promise<unknown>
  /** The keys that the node has written after all since then, as when the move is called off. */
  written?: Set<string>
  /** True once the slot's next flight has stopped waiting for this one. */
  isPassed?: boolean
}

async function drain(flight: Flight): Promise<void> {
  await flight.after
  const { replies } = flight
  for (let left = Infinity; replies.size > 0 && replies.size < left;) {
    left = replies.size
    await within(DRAIN_MS, Promise.allSettled(replies))
  }
  flight.isPassed = true
}

/**
 * Routes commands to the primaries of a Redis Cluster. A command is sent again only after MOVED, ASK or
 * TRYAGAIN, which say that it did not run. Replicas are never read: one may still lack a write whose invalidation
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

  async send(key: string, args: string[], caller?: Caller, inSteps?: InSteps): Promise<unknown> {
    const slot = hashSlot(key)
    // Later commands wait with the first, so that they cannot overtake it.
    if (!this.#slots[slot] || this.#awaited) {
      this.#awaited ??= this.#refresh().catch((error: unknown) => {
        this.#awaited = undefined
        throw error
      })
      await waitFor(this.#awaited, caller)
      this.#awaited = undefined
    }
    const node = this.#slots[slot]
    if (!node) throw new Error(`CLUSTERDOWN No node serves hash slot ${slot}.`)
    this.#refreshIfOlder(CHECK_MS)

    // When a slot moves, later commands wait for the earlier ones. Otherwise: set 1 goes to the old
    // node, set 2 goes straight to the new one, and set 1 is redirected and overwrites it.
    let flight = this.#flights.get(slot)
    if (flight?.node !== node || flight.detour) {
      const after = flight && drain(flight)
      this.#flights.set(slot, (flight = { node, replies: new Set(), after }))
    }
    const reply = this.#route(key, flight, args, caller, inSteps)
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
  async servers(importing = false): Promise<Send[]> {
    await this.#refresh()
    const nodes = [...this.#primaries, ...(importing ? await this.#importing() : [])]
    return [...new Set(nodes)].map(({ commands }) => commands.send)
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

  async #route(
    key: string,
    flight: Flight,
    args: string[],
    caller: Caller | undefined,
    inSteps: InSteps | undefined,
  ): Promise<unknown> {
    if (flight.after) await waitFor(flight.after, caller)
    try {
      const reply = await flight.node.commands.current().send(args, caller)
      if (inSteps) flight.written?.add(key)
      return reply
    } catch (refusal) {
      const follow = (command: string[], error?: unknown): Promise<unknown> =>
        this.#follow(key, flight, command, caller, error)
      const isElsewhere = REDIRECT.test(messageOf(refusal)) || MIGRATING.test(messageOf(refusal))
      if (!isElsewhere || !(inSteps || flight.detour)) return follow(args, refusal)
      const resend = (): Promise<unknown> =>
        follow(args, refusal).catch((error: unknown) => {
          if (inSteps && MIGRATING.test(messageOf(error))) return inSteps(follow, args)
          throw error
        })
      // Refused commands take turns, or a later one would overtake the steps of a write.
      const turn = flight.detour ?? Promise.resolve()
      const reply = waitFor(turn, caller).then(resend)
      flight.detour = Promise.allSettled([turn, reply]).then(() => {})
      flight.written ??= new Set()
      return reply
    }
  }

  /** Sends a command where the redirects lead, from the one in `error` or else from the flight's node. */
  async #follow(
    key: string,
    flight: Flight,
    args: string[],
    caller: Caller | undefined,
    error: unknown,
  ): Promise<unknown> {
    for (let redirects = 0, { node } = flight, isAsked = false; ; redirects++) {
      if (error) {
        const [, kind, host, port] = REDIRECT.exec(messageOf(error)) ?? []
        if (kind !== 'ASK') this.#refreshIfOlder(REFRESH_MS)
        if (!kind || redirects === MAX_REDIRECTS) throw error as Error
        node = this.#nodeAt({ host: host || node.address.host, port: Number(port) })
        isAsked = kind === 'ASK'
        if (!isAsked) this.#slots[hashSlot(key)] = node
      }
      // A later write may have been applied. The sender knows whether one was of this key.
      if (flight.isPassed || flight.written?.has(key))
        throw new Error("TRYAGAIN The key's slot was being moved.")
      try {
        return await node.commands.current().send(args, caller, isAsked)
      } catch (thrown) {
        error = thrown
      }
    }
  }

  /** The nodes to which slots are being moved. Only the node that gives a slot away knows of that. */
  async #importing(): Promise<Node[]> {
    // If an ACL refuses this, the nodes that have slots are all that there is.
    const ask = ({ commands }: Node): Promise<string> =>
      commands.send(['CLUSTER', 'NODES']).then(String, () => '')
    const lines = (await Promise.all(this.#primaries.map(ask))).join('\n')
    return [...lines.matchAll(/^(\w+) (\S+):(\d+)@\S+ master (?:\S+ ){4}\w+$/gm)]
      .filter(([, id]) => lines.includes(`->-${id}`))
      .map(([, , host, port]) => this.#nodeAt({ host, port: Number(port) }))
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
    let failure: unknown = new Error('The cluster client knows no nodes.')
    const askAny = async (addresses: Address[]): Promise<boolean> => {
      for (const address of addresses) {
        if (this.#isClosed) throw closedError()
        try {
          this.#adopt(await this.#ask(address), address)
          return true
        } catch (error) {
          failure = error
        }
      }
      return false
    }
    if (await askAny([...known.slice(first), ...known.slice(0, first), ...this.#replicas])) return
    if (!(await askAny(await this.#source.seeds()))) throw failure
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
