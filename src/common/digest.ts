import { createHash } from 'node:crypto'

/** The first `length` hex digits of the text's hash. */
export function digest(text: string, length: number): string {
  return createHash('sha256').update(text, 'utf16le').digest('hex').slice(0, length)
}
