/** Reads a text file a line at a time, however an editor or a shell has saved it. */
import { isUtf8 } from 'node:buffer'
import { readSync } from 'node:fs'

const CHUNK_BYTES = 1024 * 1024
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

  function* finish(last: Buffer): Generator<Line, void> {
    const text = textOf(pieces.length === 0 ? last : Buffer.concat([...pieces, last]))
    pieces = []
    number++
    if (text !== '') yield { number, text, position }
  }

  for (const raw of readChunks(fd)) {
    position += raw.length
    const chunk = (toUtf8 ??= transcoder(raw))(raw)
    let from: number = afterCR && chunk[0] === LF ? 1 : 0
    for (let at = from; at < chunk.length; at++) {
      if (chunk[at] !== LF && chunk[at] !== CR) continue
      yield* finish(chunk.subarray(from, at))
      if (chunk[at] === CR && chunk[at + 1] === LF) at++
      from = at + 1
    }
    afterCR = chunk.at(-1) === CR
    pieces.push(chunk.subarray(from))
  }
  yield* finish(Buffer.alloc(0))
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
