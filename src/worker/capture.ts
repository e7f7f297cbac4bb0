/** A promise's functions, without the closure that each call would otherwise allocate to get them. */

interface Settlers {
  resolve(this: void, value: unknown): void
  reject(this: void, error: unknown): void
}

/** Those of the latest `new Promise(capture)`. */
export const captured: Settlers = { resolve() {}, reject() {} }

export function capture(resolve: (value: never) => void, reject: Settlers['reject']): void {
  captured.resolve = resolve
  captured.reject = reject
}
