const CHUNK_BITS = 12
const CHUNK = 1 << CHUNK_BITS

/** An array of numbers outside the V8 heap, all 0 at first. It is in chunks, so growing copies little. */
export class Column {
  readonly #chunks: Array<Float64Array | undefined> = []

  get(index: number): number {
    return this.#chunks[index >>> CHUNK_BITS]?.[index & (CHUNK - 1)] ?? 0
  }

  set(index: number, value: number): void {
    const at = index & (CHUNK - 1)
    let chunk = this.#chunks[index >>> CHUNK_BITS]
    if (chunk === undefined || at >= chunk.length) {
      if (value === 0) return
      // The first chunk starts small and grows, to save memory in small stores. Others start at full
      // size.
      const larger = new Float64Array(index < CHUNK ? Math.min(2 * at + 2, CHUNK) : CHUNK)
      larger.set(chunk ?? [])
      chunk = this.#chunks[index >>> CHUNK_BITS] = larger
    }
    chunk[at] = value
  }

  /** Frees the chunks that lie wholly past `length`. */
  truncate(length: number): void {
    this.#chunks.length = Math.min(this.#chunks.length, Math.ceil(length / CHUNK))
  }
}
