import { EventEmitter } from 'node:events'
import { type CacheError, messageOf, warn } from '../protocol/errors.js'
import { microtask } from '../protocol/timers.js'
import type { Watcher } from './channel.js'
import type { Client } from './client.js'

export interface CacheEvents {
  /** The owner did not answer a call, whatever `failsafe` made of that. */
  failure: [error: CacheError]
  /** The owner has been reached, for the first time or again. */
  connect: []
  disconnect: [error: CacheError]
}

type AnyListener = (...args: never[]) => unknown

/** A cache's events. The channel knows of the cache only while it has listeners. */
export class CacheEmitter extends EventEmitter<CacheEvents> {
  readonly #client: Client
  readonly #watcher: Watcher = {
    connected: () => this.#emit('connect'),
    disconnected: (error) => this.#emit('disconnect', error),
  }
  #closed = false

  /** @internal */
  constructor(client: Client) {
    super()
    this.#client = client
    client.onFailure = (error) => this.#emit('failure', error)
    if (client.channel.connected) microtask(() => this.#emit('connect'))
  }

  static {
    // Wrapping these is sturdier than `newListener`, whose own listener a user could remove.
    const adding = ['on', 'addListener', 'prependListener']
    const removing = ['off', 'removeListener', 'removeAllListeners']
    for (const name of [...adding, ...removing]) {
      const method = Reflect.get(EventEmitter.prototype, name) as AnyListener
      const value = function (this: CacheEmitter, ...args: never[]): CacheEmitter {
        method.apply(this, args)
        this.#watch()
        return this
      }
      Object.defineProperty(this.prototype, name, { value, writable: true, configurable: true })
    }
  }

  /** @internal */
  protected stopEvents(): void {
    this.#closed = true
    this.#watch()
  }

  #watch(): void {
    const { watchers } = this.#client.channel
    if (this.#closed || this.eventNames().length === 0) watchers.delete(this.#watcher)
    else watchers.add(this.#watcher)
  }

  /** A listener that throws must stop neither the others nor the link that is calling them. */
  #emit<E extends keyof CacheEvents>(event: E, ...args: CacheEvents[E]): void {
    for (const listener of this.rawListeners(event) as AnyListener[]) {
      const report = (error: unknown): void =>
        warn('ERR_CACHE_LISTENER', `A listener for ${event} threw: ${messageOf(error)}`)
      try {
        const result = listener.apply(this, args as never[])
        if (result instanceof Promise) result.catch(report)
      } catch (error) {
        report(error)
      }
    }
  }
}
