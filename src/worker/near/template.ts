type Container = Record<string | number, unknown>

/**
 * A parsed JSON object or array that is never handed out, and where its nested ones are. A deep copy
 * is then one shallow copy for each, which V8 makes several times faster than it parses.
 */
export class Template {
  /** Roughly the heap that it takes, apart from the text of its strings. */
  readonly overhead: number

  readonly #source: Container
  readonly #isArray: boolean
  readonly #names: Array<string | number> | undefined
  readonly #children: Template[] | undefined

  constructor(source: object) {
    this.#source = source as Container
    this.#isArray = Array.isArray(source)
    let overhead = 96
    for (const name of Array.isArray(source) ? source.keys() : Object.keys(source)) {
      const value = this.#source[name]
      overhead += 16
      if (typeof value !== 'object' || value === null) continue
      const child = new Template(value)
      overhead += child.overhead
      ;(this.#names ??= []).push(name)
      ;(this.#children ??= []).push(child)
    }
    this.overhead = overhead
  }

  copy(): object {
    // A spread defines properties, so an own `__proto__` stays one, and is what is assigned below.
    const source = this.#source
    const copy = this.#isArray
      ? ((source as unknown as unknown[]).slice() as unknown as Container)
      : { ...source }
    const names = this.#names
    if (names === undefined) return copy
    for (let i = 0; i < names.length; i++) copy[names[i]] = this.#children![i].copy()
    return copy
  }
}
