import { isDeepStrictEqual } from 'node:util'
import type { CacheError } from '../protocol/errors.js'
import type { Notice, Override } from '../protocol/messages.js'
import { type ArgsOf, type Effect, type Operation, OPERATIONS } from '../protocol/operations.js'
import { type StampedSettings, unstamp } from '../protocol/settings.js'
import { Channel, type Finish } from './channel.js'
import type { Client } from './client.js'
import type { Link, LinkUser } from './link.js'
import { NearCopies } from './near/near-copies.js'
import { Call, Request } from './request.js'

/** The channel to an owner in another process or thread. */
export class RemoteChannel extends Channel implements LinkUser {
  readonly direct = false
  /** The namespace's settings as last heard, for the next owner. */
  settings: StampedSettings = {}

  readonly #link: Link
  readonly #handle: number
  #near: NearCopies | undefined
  #unreportedHits = 0
  #wasLost = false
  #unconfirmed: ArgsOf<'declare'> | undefined

  constructor(link: Link, namespace: string, onUnused: () => void) {
    super(namespace, onUnused)
    this.#link = link
    this.#handle = link.attach(this)
  }

  get connected(): boolean {
    return this.#link.connected
  }

  get flushes(): number {
    return this.#link.flushes
  }

  call<Op extends Operation, R>(
    client: Client,
    op: Op,
    args: ArgsOf<Op>,
    finish: Finish<Op, R>,
    failsafe = client.failsafe,
  ): Promise<R | undefined> {
    this.#before(OPERATIONS[op].effect, args[0])
    const call = new Call(this.#handle, op, args, client, finish, failsafe)
    // Settings that equal the unconfirmed ones are no repeat once something else has changed them.
    if (op === 'configure') this.#unconfirmed = undefined
    this.#link.send(call)
    return call.promise
  }

  tell<Op extends Operation>(op: Op, args: ArgsOf<Op>): void {
    if (!this.connected) return
    const { effect } = OPERATIONS[op]
    if (effect !== 'owner') this.#near?.before(effect, args[0])
    this.#link.send(new Request(this.#handle, op, args, 'notice'))
  }

  nearCopies(): NearCopies {
    return (this.#near ??= new NearCopies(this, this.#link.gate))
  }

  /**
   * Returns the request's arguments, unless it was dropped: near hits go on while the owner is stuck,
   * and their reports must not pile up without end.
   */
  reportUsage(slots: number[], hits: number): ArgsOf<'used'> | undefined {
    this.#unreportedHits += hits
    if (this.#link.backedUp) return undefined
    const args: ArgsOf<'used'> = [slots, this.#unreportedHits]
    this.#unreportedHits = 0
    this.tell('used', args)
    return this.connected ? args : undefined
  }

  declare(...args: ArgsOf<'declare'>): Promise<Override[]> {
    const [settings] = args
    // A program that makes an instance per request must not pile these up while the owner is away.
    const repeats = isDeepStrictEqual(args, this.#unconfirmed)
    if (repeats) return Promise.resolve([])
    this.#unconfirmed = args
    const known = unstamp(this.settings)
    if (!isDeepStrictEqual({ ...known, ...settings }, known)) this.#near?.before('write', undefined)
    return new Promise<Override[]>((resolve, reject) => {
      const request = new Request(this.#handle, 'declare', args, 'standing')
      request.answer = (overrides) => resolve(overrides as Override[])
      request.refuse = reject
      this.#link.send(request)
    }).finally(() => {
      if (this.#unconfirmed === args) this.#unconfirmed = undefined
    })
  }

  checkRoom(): void {
    this.#link.checkRoom()
  }

  override receive(notice: Notice): void {
    if (notice[0] === 'settings') this.settings = notice[1]
    else super.receive(notice)
  }

  restore(): void {
    if (this.topics.length > 0) this.tell('subscribe', [this.topics])
  }

  linkUp(): void {
    if (this.#wasLost) this.receive(['missed', undefined])
    for (const watcher of [...this.watchers]) watcher.connected()
  }

  linkDown(error: CacheError): void {
    this.#wasLost = true
    this.#near?.clear()
    this.flights.ownerLost(error)
    for (const watcher of [...this.watchers]) watcher.disconnected(error)
  }

  protected shut(): void {
    this.#near?.close()
    this.#link.detach(this.#handle)
  }

  #before(effect: Effect, subject: unknown): void {
    this.#near?.before(effect, subject)
    this.flights.before(effect, subject)
  }
}
