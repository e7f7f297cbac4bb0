/** The key type, and the helpers for keys that every part of the cache shares. */

/** An object can be a key only in the owner's own process. It is never sent in a frame. */
export type Key = string | number | object

export function isSendableKey(key: Key): key is string | number {
  return typeof key === 'string' || typeof key === 'number'
}

/** Only a string has a prefix. */
export function hasPrefix(key: Key | undefined, prefix: string): boolean {
  return typeof key === 'string' && key.startsWith(prefix)
}

/** Turns a name into a key prefix. Colons are escaped, so that no name's prefix starts another's. */
export function asPrefix(name: string): string {
  return `${name.replace(/[%:]/g, encodeURIComponent)}:`
}
