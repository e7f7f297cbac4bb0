import { readFileSync } from 'node:fs'

/** The file's text, or the empty string if it cannot be read. */
export function readText(path: string): string {
  try {
    return readFileSync(path, 'utf8')
  } catch {
    return ''
  }
}
