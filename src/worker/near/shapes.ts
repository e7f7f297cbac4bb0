/** The shapes of the JSON objects read by this process: their field names in order, at any depth. */

/**
 * What a field contains: `primitives` is an array of primitives, and `items` an array with objects in
 * it. Nested objects are part of the shape. The contents of arrays, whose lengths vary, are not.
 */
export enum Kind {
  primitive,
  primitives,
  items,
  object,
  /** Closes an object. */
  end,
}

export interface Field {
  readonly name: string
  readonly kind: Kind
}

/** A field that is an array of primitives has this many places for them in the template itself. */
export const INLINE = 4
