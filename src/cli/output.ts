/** The command's output. Control characters in keys and values are escaped before they are printed. */
import { once } from 'node:events'
import { realNow } from '../common/timers.js'

/** Control characters, line and paragraph separators, bidirectional marks, and lone surrogates. */
const UNSAFE = /[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}\p{Cs}]/gu
const WIDE =
  /[\p{sc=Han}\p{sc=Hiragana}\p{sc=Katakana}\p{sc=Hangul}\p{Emoji_Presentation}\uff01-\uff60]/u
const SHORT_ESCAPES: Record<string, string> = { '\n': '\\n', '\r': '\\r', '\t': '\\t' }
/** Work that ends sooner than this shows no progress. */
const PROGRESS_AFTER_MS = 500

/** Escapes unsafe characters. It uses JSON's escapes, so JSON text stays valid. */
export function escaped(text: string): string {
  return text.replace(
    UNSAFE,
    (unsafe) => SHORT_ESCAPES[unsafe] ?? `\\u${unsafe.charCodeAt(0).toString(16).padStart(4, '0')}`,
  )
}

export const jsonLine = (value: unknown): string => escaped(JSON.stringify(value))

/** Prints lines to stdout, and waits for it to drain if its buffer is full. */
export async function print(...lines: string[]): Promise<void> {
  if (lines.length === 0) return
  if (!process.stdout.write(`${lines.join('\n')}\n`)) await once(process.stdout, 'drain')
}

/** Prints `result` as JSON with `--json`, and otherwise prints `sentence`. */
export function report(json: boolean | undefined, result: object, sentence: string): Promise<void> {
  return print(json ? jsonLine(result) : escaped(sentence))
}

/** Prints a remark to stderr, so that what a script reads from stdout is not affected. */
export function hint(json: boolean | undefined, text: string | undefined): void {
  if (text)
    process.stderr.write(`${json ? jsonLine({ hint: text }) : `hivecache: ${escaped(text)}`}\n`)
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

/** Lays out a table. The first `left` columns are left-aligned, and the others right-aligned. */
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

/** Shows progress on stderr: one redrawn line on a terminal, and otherwise a line every two seconds. */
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
