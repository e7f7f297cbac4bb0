/** No row has this address. */
export const NO_COPY = 0

const MIN_CELLS = 4

/**
 * Finds one namespace's near copies by the store's hash of their keys, which a read needs anyway. Two keys
 * with one hash take turns at one copy.
 *
 * A cell is a hash and a row's address, and is found by linear probing. A Map would take two or three
 * misses of the CPU's cache for a lookup, where this takes one.
 */
export class CopyIndex {
  #cells = new Int32Array(2 * MIN_CELLS)
  #count = 0

  get(hash: number): number {
    return this.#cells[this.#placeOf(hash) + 1]
  }

  set(hash: number, address: number): void {
    const at = this.#placeOf(hash)
    const isNew = this.#cells[at + 1] === NO_COPY
    this.#cells[at] = hash
    this.#cells[at + 1] = address
    if (isNew && ++this.#count * 4 > this.#cells.length) this.#resize(2 * this.#cells.length)
  }

  /** The hash must be there. Later cells move back into the gap, so that there are no tombstones. */
  delete(hash: number): void {
    const cells = this.#cells
    const mask = cells.length - 2
    let hole = this.#placeOf(hash)
    for (let at = (hole + 2) & mask; cells[at + 1] !== NO_COPY; at = (at + 2) & mask) {
      // A cell may move into the hole, unless the hole lies before its home.
      if (((at - (cells[at] << 1)) & mask) < ((at - hole) & mask)) continue
      cells[hole] = cells[at]
      cells[hole + 1] = cells[at + 1]
      hole = at
    }
    cells[hole + 1] = NO_COPY
    if (--this.#count * 16 < cells.length && cells.length > 2 * MIN_CELLS)
      this.#resize(cells.length / 2)
  }

  hashes(): number[] {
    const cells = this.#cells
    const hashes = []
    for (let at = 0; at < cells.length; at += 2)
      if (cells[at + 1] !== NO_COPY) hashes.push(cells[at])
    return hashes
  }

  /** The offset of the hash's cell, or of the empty cell that it would take. */
  #placeOf(hash: number): number {
    const cells = this.#cells
    const mask = cells.length - 2
    let at = (hash << 1) & mask
    while (cells[at] !== hash && cells[at + 1] !== NO_COPY) at = (at + 2) & mask
    return at
  }

  #resize(length: number): void {
    const old = this.#cells
    this.#cells = new Int32Array(length)
    this.#count = 0
    for (let at = 0; at < old.length; at += 2)
      if (old[at + 1] !== NO_COPY) this.set(old[at], old[at + 1])
  }
}
