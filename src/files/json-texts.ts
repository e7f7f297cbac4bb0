/** Splits a file into the JSON texts of its items, without holding more than a line and an item. */
import { type Line, readLines } from './lines.js'

/** An item's text, with the number of the line on which it starts. */
export interface JsonText extends Line {
  /** The item's place in the array, counted from 1. Undefined if the file is not an array. */
  readonly item?: number
}

/** The file cannot be split. The message is a clause that says what is wrong at `line`. */
export class SplitError extends Error {
  constructor(
    readonly line: number,
    message: string,
  ) {
    super(message)
  }
}

/**
 * Reads JSON Lines, one JSON array in any layout, or a series of indented objects such as `jq` prints.
 * The first line tells which. The texts are not parsed, so they may be invalid.
 */
export function* readJsonTexts(fd: number): Generator<JsonText, void> {
  const [first] = readLines(fd) as Iterable<Line | undefined>
  const isArray = first?.text?.startsWith('[') ?? false
  yield* isArray || first?.text === '{' ? split(readLines(fd), isArray) : readLines(fd)
}

/** Lines can be scanned one by one, because a JSON string cannot contain a line break. */
function* split(lines: Iterable<Line>, isArray: boolean): Generator<JsonText, void> {
  const [whole, opener] = isArray ? ['array', '['] : ['object', '{']
  let depth = 0
  let count = 0
  let pending = ''
  let firstLine = 0
  let lastLine = 0

  for (const { number, text, position } of lines) {
    if (text === undefined) throw new SplitError(number, 'it is not UTF-8 or UTF-16 text')
    lastLine = number
    let from = 0
    const keep = (to: number): void => {
      if (pending === '') firstLine = number
      pending = pending === '' ? text.slice(from, to).trim() : `${pending}\n${text.slice(from, to)}`
    }

    for (let at = 0; at < text.length; at++) {
      const character = text[at]
      if (depth === 0) {
        if (character.trim() === '') continue
        if (character !== opener || (isArray && count > 0)) {
          throw new SplitError(number, `it has more text after the end of a JSON ${whole}`)
        }
        from = isArray ? at + 1 : at
      }
      if (character === '"') at = endOfString(text, at, number)
      else if (character === '[' || character === '{') depth++
      else if (character === ']' || character === '}') depth--

      if (depth > 0 && !(isArray && depth === 1 && character === ',')) continue
      if (isArray && character === '}') throw new SplitError(number, 'it has a } too many')
      keep(isArray ? at : at + 1)
      from = at + 1
      if (pending !== '') {
        yield { number: firstLine, text: pending, position, item: isArray ? ++count : undefined }
      } else if (count > 0 || character === ',') {
        throw new SplitError(number, 'the array has a comma too many')
      }
      pending = ''
    }
    if (depth > 0) keep(text.length)
  }
  if (depth > 0) throw new SplitError(lastLine, `the file ends before its JSON ${whole} is closed`)
}

/** The index of the quote that closes the string which opens at `start`. */
function endOfString(text: string, start: number, line: number): number {
  for (let at = start + 1; at < text.length; at++) {
    if (text[at] === '"') return at
    if (text[at] === '\\') at++
  }
  throw new SplitError(line, 'it ends inside a JSON string')
}
