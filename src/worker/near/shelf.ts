/**
 * Where copies keep their templates: side by side in pages, one shelf for each length. An array for
 * each would lie among the heap's other objects, and cost a hit more misses of the CPU's caches.
 *
 * A shelf has no gaps, since its last template moves into any that opens. So it wastes less than a page.
 */
import type { Template } from './template.js'

const PAGE_WORDS = 2048

/** Has at most one template. Only this file sets these. */
export interface Holder {
  shelf: Shelf | undefined
  page: unknown[] | undefined
  at: number
}

export class Shelf {
  /** A place has a template, and then its holder. */
  readonly #width: number
  readonly #pages: unknown[][] = []
  /** Of the places in the last page. */
  #end = 0

  constructor(readonly length: number) {
    this.#width = length + 1
  }

  add(holder: Holder): void {
    if (this.#end === 0 || this.#end + this.#width > PAGE_WORDS) {
      this.#pages.push(new Array<unknown>(PAGE_WORDS).fill(undefined))
      this.#end = 0
    }
    holder.shelf = this
    holder.page = this.#pages.at(-1)!
    holder.at = this.#end
    holder.page[holder.at + this.length] = holder
    this.#end += this.#width
  }

  remove(holder: Holder): void {
    const page = holder.page!
    const lastPage = this.#pages.at(-1)!
    const lastAt = (this.#end -= this.#width)
    const last = lastPage[lastAt + this.length] as Holder
    for (let i = 0; i < this.#width; i++) {
      page[holder.at + i] = lastPage[lastAt + i]
      lastPage[lastAt + i] = undefined
    }
    last.page = page
    last.at = holder.at
    holder.shelf = holder.page = undefined
    if (lastAt > 0) return
    this.#pages.pop()
    if (this.#pages.length > 0) this.#end = PAGE_WORDS - (PAGE_WORDS % this.#width)
  }
}

const shelves: Array<Shelf | undefined> = []

/** Replaces the holder's template, or with undefined gives its place up. */
export function shelve(holder: Holder, template: Template | undefined): void {
  const shelf = template && (shelves[template.length] ??= new Shelf(template.length))
  if (holder.shelf !== shelf) {
    holder.shelf?.remove(holder)
    shelf?.add(holder)
  }
  if (template === undefined) return
  const { at } = holder
  const page = holder.page!
  // An equal string stays. The new one then dies young, and the collector need not move it.
  for (let i = 0; i < template.length; i++) {
    if (!Object.is(page[at + i], template[i])) page[at + i] = template[i]
  }
}

/** Reads a word from each of three cache lines, which is all of a typical template. */
export function prefetch({ page, at }: Holder): number {
  if (page === undefined) return 0
  const isNull = (offset: number): number =>
    page[(at + offset) & (PAGE_WORDS - 1)] === null ? 1 : 0
  return isNull(0) + isNull(8) + isNull(16)
}
