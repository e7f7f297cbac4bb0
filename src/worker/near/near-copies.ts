/**
 * One namespace's near copies in this process.
 *
 * Two things keep a copy from being served stale. Other processes' writes are in the change log,
 * which is read before each hit. This process's own writes may still be on their way, so they are
 * seen to here: one that names its keys empties their copies, and one that does not raises a barrier,
 * which falls when a read that was sent after it has been answered.
 */
import { hashKey, hashNamespace } from '../../protocol/change-log.js'
import type { Encoded, Key } from '../../protocol/entry.js'
import type { CopyTerms, ReadRules, WriteRules } from '../../protocol/messages.js'
import { type Effect, isKeyed } from '../../protocol/operations.js'
import { realNow } from '../../protocol/timers.js'

import { asIs, type Client, decoded } from '../client.js'
import type { RemoteChannel } from '../remote-channel.js'
import { Budget, type NearOptions, processBudget } from './budget.js'
import { Copy, State } from './copy.js'
import type { Gate, Hit } from './gate.js'
import { Payoff } from './payoff.js'
import { Reread } from './reread.js'
import { prefetch } from './shelf.js'
import { Usage } from './usage.js'

/** Longer keys get no copy: hashing and reporting them would cost what it saves. */
const MAX_KEY_LENGTH = 2048

type NearKey = string | number

/** Takes the value from a reply, if the owner gave terms with it. Returns whether it holds it now. */
export type Fill = (
  encoded: Encoded | undefined,
  terms: CopyTerms | undefined,
  decoded?: unknown,
) => boolean

/** Takes over a read that no copy serves. A caller that wrapped every read would slow the hits. */
export type Detour = (asked: Promise<unknown>) => Promise<unknown>

export class NearCopies {
  readonly #channel: RemoteChannel
  readonly #gate: Gate
  readonly #hash: number
  readonly #copies = new Map<NearKey, Copy>()
  readonly #usage: Usage
  readonly #payoff: Payoff
  #budget = processBudget
  /** Hits at the gate, and the budget's count of drops when the first of them came. */
  #waiting = 0
  #dropsAtRound = 0
  #barriersRaised = 0
  #barriersFallen = 0
  /** Requests that could concern any key, which no read may overtake by sharing an earlier one. */
  #wideRequests = 0

  constructor(channel: RemoteChannel, gate: Gate) {
    this.#channel = channel
    this.#gate = gate
    this.#hash = hashNamespace(channel.namespace)
    this.#usage = new Usage(channel)
    // Behind a barrier, what is outdated during a rest does not count against the copies after it.
    this.#payoff = new Payoff(channel, () => this.raiseBarrier())
    // Writes that were sent before there was anything here to hear of them.
    this.raiseBarrier()
  }

  /** Gives this namespace a budget of its own. */
  bound(options: NearOptions): void {
    const budget = new Budget(options)
    const old = this.#budget
    if (old !== processBudget && old.max === budget.max && old.maxSize === budget.maxSize) return
    this.#gate.settle()
    this.clear()
    this.#budget = budget
  }

  get(client: Client, key: Key, rules: ReadRules | undefined, detour: Detour): Promise<unknown> {
    if (!this.#payoff.tries())
      return detour(this.#channel.call(client, 'get', [key, rules], decoded))
    const copy = this.find(key)
    if (copy === undefined) return detour(this.ask(client, key, rules))
    const now = this.#gate.passAlone()
    if (now === undefined) return this.serve(new NearHit(this, copy, client, rules, detour))
    if (!this.#countIfGood(copy, now)) return detour(this.ask(client, key, rules))
    copy.markRead()
    this.#usage.use(copy)
    return Promise.resolve(this.valueOf(copy, client))
  }

  /** The key's copy, unless it is already known to be out of date. */
  find(key: Key): Copy | undefined {
    const copy = this.#copies.get(key as NearKey)
    if (copy === undefined || this.#barriersFallen !== this.#barriersRaised) return undefined
    return this.#isCurrent(copy) ? copy : undefined
  }

  serve(hit: NearHit): Promise<unknown> {
    const { copy } = hit
    copy.markRead()
    copy.state += State.waiting
    if (this.#waiting++ === 0) this.#dropsAtRound = this.#budget.drops
    this.#usage.use(copy)
    hit.client.callStarted()
    const promise = new Promise((resolve) => (hit.resolve = resolve))
    this.#gate.join(hit)
    return promise
  }

  /** After the log has been read: whether the hit may be served, with `margin` ms to spare. */
  confirm(copy: Copy, now: number, margin: number): boolean {
    copy.state -= State.waiting
    this.#waiting--
    if (this.#countIfGood(copy, now + margin)) return true
    this.#usage.strike(copy)
    return false
  }

  valueOf(copy: Copy, client: Client): unknown {
    client.countNearHit()
    return this.#valueFor(copy, client)
  }

  #valueFor(copy: Copy, client: Client): unknown {
    const value = copy.valueFor(client)
    if (copy.is(State.resized)) this.#budget.charge(copy)
    return value
  }

  /** A `get` that goes to the owner. */
  ask(client: Client, key: Key, rules: ReadRules | undefined): Promise<unknown> {
    const copy = this.#copies.get(key as NearKey)
    // Each part only grows.
    const moment =
      this.#channel.flushes + this.#barriersRaised + this.#wideRequests + (copy?.turn ?? 0)
    const joined = copy?.reread?.join(client, rules, moment)
    if (joined) return joined
    const refill = copy !== undefined && this.#wasChangedByAnother(copy)
    this.#payoff.asked(refill, copy === undefined && this.#budget.full)
    const fill = this.expect(key)
    if (!fill) return this.#channel.call(client, 'get', [key, rules], decoded)

    const reread = new Reread(client, key as NearKey, rules, moment)
    if (refill) copy.reread = reread
    return (reread.promise = this.#channel.call(
      client,
      'getAndCopy',
      reread.args,
      ([stored, terms]) => {
        const value = client.codec.decode(stored)
        const filled = fill(stored as Encoded | undefined, terms, value)
        if (copy?.reread === reread) copy.reread = undefined
        // Making one value can cost the copy its place.
        reread.answer(() =>
          filled && copy?.log ? this.#valueFor(copy, client) : client.codec.decode(stored),
        )
        return value
      },
    ))
  }

  /** For a read that is about to be sent. Undefined if it is not worth a copy. */
  expect(key: Key): Fill | undefined {
    let copy = this.#copies.get(key as NearKey)
    if (copy === undefined && this.#budget.full && !this.#budget.admits()) return undefined
    if (!this.#gate.takesCopies || (typeof key === 'string' && key.length > MAX_KEY_LENGTH)) return
    if (copy === undefined) {
      copy = new Copy(this.#copies, key as NearKey, hashKey(this.#hash, key as NearKey))
      const fill = this.#filler(copy)
      this.#budget.add(copy)
      return fill
    }
    copy.markRead()
    return this.#filler(copy)
  }

  set(client: Client, key: Key, value: Encoded, rules: WriteRules | undefined): Promise<unknown> {
    if (!this.wants(key)) return this.#channel.call(client, 'set', [key, value, rules], asIs)
    const done = this.#channel.call(
      client,
      'setAndCopy',
      [key, value, rules],
      ([stored, terms]) => {
        fill?.(value, terms)
        return stored
      },
    )
    const fill = this.refill(key)
    return done
  }

  /** A write refills a copy that has been read since the last one. Write-only keys get none. */
  wants(key: Key): boolean {
    return this.#copies.get(key as NearKey)?.is(State.wanted) ?? false
  }

  /** Only after the write has been sent, which begins the copy's next turn. */
  refill(key: Key): Fill | undefined {
    const copy = this.#copies.get(key as NearKey)
    return copy && this.#filler(copy)
  }

  /** Puts this process's near hits and copies in order with a request that is about to be sent. */
  before(effect: Effect, subject: unknown): void {
    if (effect === 'write-key') this.#outdate(subject as NearKey)
    if (isKeyed(effect)) return this.#usage.beforeKeyed()
    this.#gate.settle()
    if (effect === 'read') this.#wideRequests++
    if (effect === 'write') this.raiseBarrier()
    if (effect === 'write-keys') for (const key of subject as NearKey[]) this.#outdate(key)
    this.#usage.flush()
  }

  raiseBarrier(): void {
    this.#barriersRaised++
  }

  clear(): void {
    for (const copy of this.#copies.values()) this.#budget.drop(copy)
  }

  close(): void {
    this.clear()
    this.#usage.close()
  }

  #countIfGood(copy: Copy, until: number): boolean {
    if (!this.#isCurrent(copy) || (copy.expires !== 0 && until >= copy.expires)) return false
    this.#usage.countHit()
    return true
  }

  #isCurrent(copy: Copy): boolean {
    return copy.log !== undefined && copy.log.vouchesFor(copy, this.#hash)
  }

  /**
   * Only then are reads shared. After this process's own write their exact order is the LRU order,
   * and the first read of an expired entry removes it for the others.
   */
  #wasChangedByAnother({ log, barriers, expires }: Copy): boolean {
    return !!log && barriers === this.#barriersRaised && (expires === 0 || realNow() < expires)
  }

  #outdate(key: NearKey): void {
    // A hit that started before this write must not fall back on the owner after it, and see it.
    // If any copy has been dropped since the round began, there is no telling which keys wait.
    const unsure = this.#waiting > 0 && this.#budget.drops !== this.#dropsAtRound
    let copy = this.#copies.get(key)
    if (unsure || copy?.isAwaited) {
      this.#gate.settle()
      copy = this.#copies.get(key)
    }
    if (copy === undefined) return
    if (!copy.lose(State.wanted)) return this.#budget.drop(copy)
    copy.log = undefined
    copy.turn++
  }

  #filler(copy: Copy): Fill {
    const { turn } = copy
    const barriers = this.#barriersRaised
    // The owner counts the entry's remaining life from some later moment.
    const sentAt = realNow()
    return (encoded, terms, decoded) => {
      if (barriers > this.#barriersFallen) this.#barriersFallen = barriers
      if (copy.turn !== turn) return false
      const log = this.#gate.follower
      if (terms === undefined || log === undefined) {
        this.#budget.drop(copy)
        return false
      }
      log.anchor(terms[0])
      copy.log = log
      copy.barriers = barriers
      copy.readAt = terms[0]
      copy.slot = terms[1]
      copy.expires = terms[2] === undefined ? 0 : Math.floor(sentAt + terms[2]) || 1
      copy.hold(encoded, decoded)
      this.#budget.charge(copy)
      return copy.turn === turn
    }
  }
}

/**
 * A read that has found a copy, and waits at the gate. Its fields are only declared, since defining
 * them would cost each hit a call and a second store of each.
 */
export class NearHit implements Hit {
  declare readonly near: NearCopies
  declare readonly copy: Copy
  declare readonly client: Client
  declare readonly rules: ReadRules | undefined
  declare readonly detour: Detour
  declare resolve: (value: unknown) => void

  constructor(
    near: NearCopies,
    copy: Copy,
    client: Client,
    rules: ReadRules | undefined,
    detour: Detour = asIs,
  ) {
    this.near = near
    this.copy = copy
    this.client = client
    this.rules = rules
    this.detour = detour
    this.resolve = asIs
  }

  /** Milliseconds of life that the copy must have left. */
  protected margin(): number {
    return 0
  }

  protected fallBack(): Promise<unknown> {
    return this.detour(this.near.ask(this.client, this.copy.key, this.rules))
  }

  prefetch(): number {
    return prefetch(this.copy)
  }

  pass(now: number): void {
    const { near, copy, client } = this
    try {
      if (near.confirm(copy, now, this.margin())) {
        this.resolve(near.valueOf(copy, client))
      } else {
        this.resolve(this.fallBack())
      }
    } catch (error) {
      this.resolve(this.detour(Promise.reject(error)))
    }
    client.callEnded()
  }
}
