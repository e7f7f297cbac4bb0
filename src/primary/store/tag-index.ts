/** Tags by slot, and slots by tag. A tag is removed with its last entry. */
export class TagIndex {
  readonly #bySlot: Array<readonly string[] | undefined> = []
  /** A tag with only one entry, the usual case, maps to the slot itself and needs no Set. */
  readonly #byTag = new Map<string, number | Set<number>>()

  /** The count of tags in use. */
  get size(): number {
    return this.#byTag.size
  }

  of(slot: number): readonly string[] | undefined {
    return this.#bySlot[slot]
  }

  /** The slots that have the tag. The caller may keep iterating while entries are added and removed. */
  slots(tag: string): Iterable<number> {
    const slots = this.#byTag.get(tag) ?? []
    return typeof slots === 'number' ? [slots] : slots
  }

  set(slot: number, tags: readonly string[] | undefined): void {
    const old = this.#bySlot[slot]
    // Skip unchanged tags. A Set in which one member is deleted and added again and again gets slow
    // until it is next rehashed.
    if (old?.length === tags?.length && old?.every((tag, i) => tag === tags![i])) return
    for (const tag of old ?? []) this.#unlink(tag, slot)
    if (tags?.length) {
      this.#bySlot[slot] = tags
      for (const tag of tags) this.#link(tag, slot)
    } else if (old) {
      this.#bySlot[slot] = undefined
    }
  }

  /** Frees the memory for slots from `extent` up. None of those slots may be in use. */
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
