/** Keys, as every part of the cache knows them. */

/** An object is a key only inside the owner, and never reaches a frame. */
export type Key = string | number | object

export function isSendableKey(key: Key): key is string | number {
  return typeof key === 'string' || typeof key === 'number'
}

/** Only a string has a prefix. */
export function hasPrefix(key: Key | undefined, prefix: string): boolean {
  return typeof key === 'string' && key.startsWith(prefix)
}

/** With its colons escaped, no name is the start of another's keys. */
export function asPrefix(name: string): string {
  return `${name.replace(/[%:]/g, encodeURIComponent)}:`
}
