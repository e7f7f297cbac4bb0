/** Up to this many objects, searching an array beats building a Map. */
const FEW = 128

/** Numbers the objects of a value in the order in which a walk meets them. */
export class ObjectNumbers {
  /** The next object's number. A walk raises it for an object that it makes up. */
  count = 0

  readonly #few: object[] = []
  #many: Map<object, number> | undefined

  /** Returns the object's number if it has one. Otherwise gives it one, and returns undefined. */
  add(object: object): number | undefined {
    const place = this.#few.indexOf(object)
    const known = place < 0 ? this.#many?.get(object) : place
    if (known !== undefined) return known
    if (this.count < FEW && this.count === this.#few.length) this.#few.push(object)
    else (this.#many ??= new Map()).set(object, this.count)
    this.count++
    return undefined
  }
}
