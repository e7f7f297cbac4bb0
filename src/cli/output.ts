/** What the command prints. A key or a value never reaches a terminal with its control characters. */
import { once } from 'node:events'
import { realNow } from '../common/timers.js'

/** Controls, line separators, marks that reorder text, and halves of a pair on their own. */
const UNSAFE = /[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}\p{Cs}]/gu
const WIDE =
  /[\p{sc=Han}\p{sc=Hiragana}\p{sc=Katakana}\p{sc=Hangul}\p{Emoji_Presentation}\uff01-\uff60]/u
const SHORT_ESCAPES: Record<string, string> = { '\n': '\\n', '\r': '\\r', '\t': '\\t' }
/** Short work shows no progress. */
const PROGRESS_AFTER_MS = 500

/** The escapes are JSON's, so JSON text stays JSON. */
export function escaped(text: string): string {
  return text.replace(
    UNSAFE,
    (unsafe) => SHORT_ESCAPES[unsafe] ?? `\\u${unsafe.charCodeAt(0).toString(16).padStart(4, '0')}`,
  )
}

export const jsonLine = (value: unknown): string => escaped(JSON.stringify(value))

/** Waits while the reader is behind. */
export async function print(...lines: string[]): Promise<void> {
  if (lines.length === 0) return
  if (!process.stdout.write(`${lines.join('\n')}\n`)) await once(process.stdout, 'drain')
}

/** The result for a program, or the sentence for a person. */
export function report(json: boolean | undefined, result: object, sentence: string): Promise<void> {
  return print(json ? jsonLine(result) : escaped(sentence))
}

function widthOf(text: string): number {
  let width = 0
  for (const character of text)
    width += /\p{Mn}/u.test(character) ? 0 : WIDE.test(character) ? 2 : 1
  return width
}

export function clipped(text: string, width: number): string {
  if (widthOf(text) <= width) return text
  const kept = [...text].slice(0, width)
  while (kept.length > 0 && widthOf(kept.join('')) >= width) kept.pop()
  return `${kept.join('')}…`
}

/** The first `left` columns are set to the left, and the others to the right. */
export function table(cells: string[][], left = 1): string[] {
  const rows = cells.map((row) => row.map(escaped))
  const widths = rows[0].map((_, i) =>
    rows.reduce((most, row) => Math.max(most, widthOf(row[i])), 0),
  )
  const pad = (cell: string, i: number): string => {
    const space = ' '.repeat(widths[i] - widthOf(cell))
    return i < left ? cell + space : space + cell
  }
  return rows.map((row) => row.map(pad).join('  ').trimEnd())
}

/** On stderr: one line that is redrawn on a terminal, and a line every two seconds in a log. */
export class Progress {
  #dueAt = realNow() + PROGRESS_AFTER_MS
  #drawn = false

  constructor(readonly silent = false) {}

  update(verb: string, done: number, total: number): void {
    if (this.silent || realNow() < this.#dueAt) return
    const { isTTY } = process.stderr
    this.#dueAt = realNow() + (isTTY ? 100 : 2000)
    const share = Math.min(done / (total || 1), 1)
    const text = `${verb} ${Math.floor(share * 100)}%`
    const bar = '█'.repeat(Math.round(share * 24)).padEnd(24, '░')
    process.stderr.write(isTTY ? `\r${bar} ${text}\x1b[K` : `${text}\n`)
    this.#drawn = isTTY
  }

  end(): void {
    if (this.#drawn) process.stderr.write('\r\x1b[K')
  }
}
