/** Tags by slot, and slots by tag. A tag goes with its last entry. */
export class TagIndex {
  readonly #bySlot: Array<readonly string[] | undefined> = []
  /** A tag of one entry, the usual kind, needs no Set. */
  readonly #byTag = new Map<string, number | Set<number>>()

  /** Tags in use. */
  get size(): number {
    return this.#byTag.size
  }

  of(slot: number): readonly string[] | undefined {
    return this.#bySlot[slot]
  }

  /** Safe to go on iterating while entries come and go. */
  slots(tag: string): Iterable<number> {
    const slots = this.#byTag.get(tag) ?? []
    return typeof slots === 'number' ? [slots] : slots
  }

  set(slot: number, tags: readonly string[] | undefined): void {
    const old = this.#bySlot[slot]
    // A Set in which one member goes and comes again and again gets slow until it is next rehashed.
    if (old?.length === tags?.length && old?.every((tag, i) => tag === tags![i])) return
    for (const tag of old ?? []) this.#unlink(tag, slot)
    if (tags?.length) {
      this.#bySlot[slot] = tags
      for (const tag of tags) this.#link(tag, slot)
    } else if (old) {
      this.#bySlot[slot] = undefined
    }
  }

  /** For when all slots are below `extent`. */
  truncate(extent: number): void {
    this.#bySlot.length = Math.min(this.#bySlot.length, extent)
  }

  #link(tag: string, slot: number): void {
    const slots = this.#byTag.get(tag)
    if (slots === undefined) this.#byTag.set(tag, slot)
    else if (typeof slots === 'number') this.#byTag.set(tag, new Set([slots, slot]))
    else slots.add(slot)
  }

  #unlink(tag: string, slot: number): void {
    const slots = this.#byTag.get(tag)
    if (typeof slots === 'object') slots.delete(slot)
    if (typeof slots !== 'object' || slots.size === 0) this.#byTag.delete(tag)
  }
}
