import type { Shape } from './shape.js'

export const MAX_SHAPES = 256
const SIGHTINGS = 4

/**
 * Tells whether the objects that one cache writes have shapes that recur. Readers make such objects
 * fastest from V8's format, and others from JSON.
 *
 * Every shape is taken to recur until the cache has written more than MAX_SHAPES of them. From then on,
 * a shape must be seen several times before that many others have come.
 */
export class Regularity {
  /** Whether the cache has yet to write many shapes. */
  isTrusting = true

  /** The count of sightings, by the shape's id. */
  #sightings = new Map<number, number>()

  /** Counts an object, and returns whether its shape recurs. */
  sees(shape: Shape): boolean {
    if (shape.recursIn === this.#sightings) return true
    const count = (this.#sightings.get(shape.id) ?? 0) + 1
    if (this.#sightings.set(shape.id, count).size > MAX_SHAPES) {
      this.#sightings = new Map()
      this.isTrusting = false
    } else if (count >= SIGHTINGS) {
      shape.recursIn = this.#sightings
      return true
    }
    return this.isTrusting
  }
}
