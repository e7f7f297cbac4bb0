/** The shapes of the JSON objects that this process has read: their field names, in order, at any depth. */

/** What a field holds. Nested objects are part of the shape; arrays, whose lengths vary, are not. */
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
