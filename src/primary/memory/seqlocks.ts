/**
 * The owner's side of the seqlocks that protocol/memory/layout.ts describes, and the store headers that
 * they guard.
 *
 * A change runs between `begin` and `end`, and locks each stripe or store header before it writes what
 * that guards. Changes nest, and all locks stay until the outermost has ended. So readers see a batch
 * whole or not at all.
 */
import { randomInt } from 'node:crypto'
import {
  fence,
  FIRST_STORE_WORD,
  FIRST_STRIPE_WORD,
  STORE_HEADER_WORDS,
  StoreHeader,
  stripeOf,
} from '../../protocol/memory/layout.js'

export class Seqlocks {
  readonly #memory: { readonly header: Int32Array }
  /** The header indexes of the seqlocks that are locked now, whose versions are odd. */
  readonly #locked: number[] = []
  #depth = 0
  #nextStore = FIRST_STORE_WORD
  readonly #freeStores: number[] = []

  constructor(memory: { readonly header: Int32Array }) {
    this.#memory = memory
  }

  begin(): void {
    this.#depth++
  }

  end(): void {
    if (--this.#depth > 0) return
    const { header } = this.#memory
    const locked = this.#locked
    while (locked.length > 0) {
      const word = locked.pop()!
      // This stripe's version is about to wrap around and repeat. New epochs invalidate every near copy,
      // so that none can match a repeated version.
      if (header[word] === -1 && word >= FIRST_STRIPE_WORD) this.#newEpochs()
      Atomics.store(header, word, header[word] + 1)
    }
  }

  lockKey(hash: number): void {
    this.#lock(stripeOf(hash))
  }

  lockStore(store: number): void {
    this.#lock(store + StoreHeader.version)
  }

  /** Returns the first word of an unused store header, which has a new seed. */
  allocateStore(): number {
    let store = this.#freeStores.pop()
    if (store === undefined) {
      store = this.#nextStore
      this.#nextStore += STORE_HEADER_WORDS
    }
    this.write(store, StoreHeader.seed, randomInt(2 ** 32))
    this.write(store, StoreHeader.flags, 0)
    return store
  }

  releaseStore(store: number): void {
    this.increment(store, StoreHeader.id)
    this.#freeStores.push(store)
  }

  read(store: number, field: number): number {
    return this.#memory.header[store + field]
  }

  write(store: number, field: number, value: number): void {
    if (this.read(store, field) === value) return
    this.begin()
    this.lockStore(store)
    this.#memory.header[store + field] = value
    this.end()
  }

  increment(store: number, field: number): void {
    this.write(store, field, this.read(store, field) + 1)
  }

  #lock(word: number): void {
    const { header } = this.#memory
    if (header[word] & 1) return
    Atomics.store(header, word, header[word] + 1)
    fence()
    this.#locked.push(word)
  }

  /**
   * Increments every store's epoch. The store headers stay locked, which keeps readers out, until the
   * loop in `end`, the only caller, unlocks them.
   */
  #newEpochs(): void {
    this.#depth++
    for (let store = FIRST_STORE_WORD; store < this.#nextStore; store += STORE_HEADER_WORDS) {
      this.increment(store, StoreHeader.epoch)
    }
    this.#depth--
  }
}
