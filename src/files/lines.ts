/** Reads a text file a line at a time, however an editor or a shell has saved it. */
import { isUtf8 } from 'node:buffer'
import { readSync } from 'node:fs'

const CHUNK_BYTES = 64 * 1024
const [LF, CR] = [0x0a, 0x0d]

export interface Line {
  /** The line number, counted from 1. */
  readonly number: number
  /** Undefined if the line is not valid text, or is too long for a string. */
  readonly text: string | undefined
  /** Bytes of the file that have been read so far. */
  readonly position: number
}

/** Reads the file up to byte `end`. Each chunk is a new Buffer, so the caller may keep it. */
export function* readChunks(fd: number, end = Infinity): Generator<Buffer, void> {
  for (let position = 0; position < end;) {
    const chunk = Buffer.allocUnsafe(Math.min(CHUNK_BYTES, end - position))
    const length = readSync(fd, chunk, 0, chunk.length, position)
    if (length === 0) return
    position += length
    yield chunk.subarray(0, length)
  }
}

/** Yields the file's lines, except the blank ones. A line ends at LF, CRLF or CR. */
export function* readLines(fd: number): Generator<Line, void> {
  let toUtf8: ((chunk: Buffer) => Buffer) | undefined
  let pieces: Buffer[] = []
  let number = 0
  let position = 0
  let afterCR = false

  for (const raw of readChunks(fd)) {
    position += raw.length
    let chunk = (toUtf8 ??= transcoder(raw))(raw)
    if (afterCR && chunk[0] === LF) chunk = chunk.subarray(1)
    afterCR = chunk.at(-1) === CR
    const end = Math.max(chunk.lastIndexOf(LF), chunk.lastIndexOf(CR)) + 1
    if (end > 0) {
      const firstEnd = chunk.findIndex((byte) => byte === LF || byte === CR)
      const texts = textsOf(chunk.subarray(firstEnd, end))
      texts[0] = textOf(Buffer.concat([...pieces, chunk.subarray(0, firstEnd)]))
      pieces = []
      for (let i = 0; i < texts.length - 1; i++) {
        number++
        if (texts[i] !== '') yield { number, text: texts[i], position }
      }
    }
    pieces.push(chunk.subarray(end))
  }
  const text = textOf(Buffer.concat(pieces))
  if (text !== '') yield { number: number + 1, text, position }
}

/** Splits the bytes at each line's end. Decoding them in one piece is much faster than line by line. */
function textsOf(bytes: Buffer): Array<string | undefined> {
  const split = (encoding: BufferEncoding): string[] =>
    bytes.toString(encoding).split(bytes.includes(CR) ? /\r\n?|\n/ : '\n')
  if (isUtf8(bytes)) return split('utf8').map((text) => text.trim())
  return split('latin1').map((line) => textOf(Buffer.from(line, 'latin1')))
}

/** `trim` also drops a byte-order mark. Concatenated files can have one at the start of each part. */
function textOf(bytes: Buffer): string | undefined {
  try {
    return isUtf8(bytes) ? bytes.toString().trim() : undefined
  } catch {
    return undefined
  }
}

/**
 * Detects the encoding from the first two bytes, and returns a function that converts chunks to UTF-8.
 * Without a byte-order mark, UTF-16 is recognised by the zero byte in its first character.
 */
function transcoder([first, second]: Buffer): (chunk: Buffer) => Buffer {
  const little = (first === 0xff && second === 0xfe) || (first !== 0 && second === 0)
  const big = (first === 0xfe && second === 0xff) || (first === 0 && second !== 0)
  if (!little && !big) return (chunk) => chunk
  const decoder = new TextDecoder(little ? 'utf-16le' : 'utf-16be')
  return (chunk) => Buffer.from(decoder.decode(chunk, { stream: true }))
}
