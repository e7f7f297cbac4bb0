import { EventEmitter } from 'node:events'
import { type CacheError, guarded, warn } from '../../common/errors.js'
import type { Key } from '../../common/keys.js'
import { microtask } from '../../common/timers.js'
import { type Change, type Removal, type Topic, topicOf } from '../../protocol/messages.js'
import type { Stored } from '../../protocol/entry.js'
import type { ChannelListener } from '../channel/channel.js'
import type { Client } from '../client.js'

/**
 * A cache's events, with their arguments. Change events report the changes that any process makes, in
 * the owner's order, after they have happened.
 */
export interface CacheEvents<V = unknown, K = string | number> {
  /**
   * The owner did not answer a call, whatever `failsafe` made of that. Without a listener, the first
   * such failure causes a warning.
   */
  failure: [error: CacheError]
  /** The owner has been reached, for the first time or again. */
  connect: []
  /** The connection to the owner was lost. The cache reconnects by itself. */
  disconnect: [error: CacheError]
  /** A value was stored. */
  set: [key: K, value: V]
  /** An entry was deleted. */
  delete: [key: K, value: V]
  /** An entry was evicted, to keep the namespace within its bounds or by `pop`. */
  evict: [key: K, value: V]
  /** An expired entry was dropped. Without `ttlAutopurge`, that may be long after its deadline. */
  expire: [key: K, value: V]
  /** The namespace was cleared. */
  clear: []
  /**
   * Some changes were not reported. `count` is their number if this process fell behind, and
   * `undefined` after a reconnect. Without a listener, missed changes cause a warning.
   */
  missed: [count: number | undefined]
}

type AnyListener = (...args: never[]) => unknown
type AnyEvents = CacheEvents<unknown, unknown>

const CHANGE_EVENTS = ['set', 'delete', 'evict', 'expire', 'clear'] as const

/**
 * A cache's events and callbacks. The channel refers to the cache only while the cache has a listener
 * or a callback.
 */
export class CacheEmitter<V, K> extends EventEmitter<CacheEvents<V, K>> {
  readonly #client: Client
  readonly #channelListener: ChannelListener = {
    topics: [],
    changed: (change) => this.#changed(change),
    connected: () => this.#emit('connect'),
    disconnected: (error) => this.#emit('disconnect', error),
  }
  #closed = false

  /** @internal */
  constructor(client: Client) {
    super()
    this.#client = client
    client.onFailure = (error) => {
      const isHeard = this.listenerCount('failure') > 0
      this.#emit('failure', error)
      return isHeard
    }
    if (client.channel.connected) microtask(() => this.#emit('connect'))
    this.#updateTopics()
  }

  static {
    // Wrap the methods that add and remove listeners, to keep the topics current. Listening for
    // `newListener` would be fragile, because a user could remove that listener.
    const adding = ['on', 'addListener', 'prependListener']
    const removing = ['off', 'removeListener', 'removeAllListeners']
    for (const name of [...adding, ...removing]) {
      const method = Reflect.get(EventEmitter.prototype, name) as AnyListener
      const value = function (this: CacheEmitter<unknown, unknown>, ...args: never[]): unknown {
        method.apply(this, args)
        this.#updateTopics()
        return this
      }
      Object.defineProperty(this.prototype, name, { value, writable: true, configurable: true })
    }
  }

  /** @internal */
  protected stopEvents(): void {
    this.#closed = true
    this.#updateTopics()
  }

  #updateTopics(): void {
    const { channel, options } = this.#client
    const topics: Topic[] = CHANGE_EVENTS.filter((event) => this.listenerCount(event) > 0)
    if (options.onInsert) topics.push('set')
    if (options.dispose || options.disposeAfter) topics.push('dispose')
    this.#channelListener.topics = topics
    channel.listen(
      this.#channelListener,
      !this.#closed && topics.length + this.eventNames().length > 0,
    )
  }

  #changed(change: Change): void {
    if (this.#channelListener.topics.length === 0) return
    if (change[0] === 'clear') return this.#emit('clear')
    if (change[0] === 'missed') return this.#missed(change[1])
    const { onInsert, noDisposeOnSet } = this.#client.options
    const [, key, stored] = change
    if (change[0] === 'remove') {
      this.#dispose(key, stored, change[3])
      const topic = topicOf(change[3])
      if (topic !== 'dispose') this.#emitEntry(topic, key, stored)
      return
    }
    const [, , , outcome, disposed] = change
    if (disposed !== undefined && !noDisposeOnSet) this.#dispose(key, disposed, 'set')
    // The owner sent this notice only for its `disposed` value, before this process subscribed to
    // sets.
    if (stored === undefined && disposed !== undefined) return
    if (onInsert) {
      guarded('onInsert', () => onInsert(this.#client.codec.decode(stored), key, outcome))
    }
    this.#emitEntry('set', key, stored)
  }

  #dispose(key: Key, stored: Stored | undefined, removal: Removal): void {
    const { codec, options } = this.#client
    const reason = removal === 'clear' ? 'delete' : removal
    for (const name of ['dispose', 'disposeAfter'] as const) {
      const callback = options[name]
      if (callback) guarded(name, () => callback(codec.decode(stored), key, reason))
    }
  }

  #missed(count: number | undefined): void {
    if (this.listenerCount('missed') > 0) return this.#emit('missed', count)
    const changes = count === undefined ? 'The changes made while disconnected' : `${count} changes`
    warn(
      'HIVECACHE_MISSED_EVENTS',
      `${changes} did not reach this process's listeners. Listen for 'missed' to handle that.`,
    )
  }

  #emitEntry(event: Exclude<Topic, 'dispose'>, key: Key, stored: Stored | undefined): void {
    if (this.listenerCount(event) === 0) return
    guarded(event, () => this.#emit(event, key, this.#client.codec.decode(stored)))
  }

  #emit<E extends keyof AnyEvents>(event: E, ...args: AnyEvents[E]): void {
    for (const listener of this.rawListeners(event) as AnyListener[]) {
      guarded(event, () => listener.apply(this, args as never[]))
    }
  }
}
