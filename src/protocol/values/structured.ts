/**
 * V8's structured-clone format, for the values that JSON would change.
 *
 * A value with instances of listed classes is followed by a second V8 value, the notes that say which of
 * its objects are instances. A padding byte after the header announces them. V8 skips padding and
 * ignores what follows the first value, so release 0.1.0 reads, saves and loads these bytes like any
 * others, and they need no type of their own in snapshots, dumps or Redis.
 *
 * Bun has no V8, so there v8-writer.ts and v8-reader.ts stand in for it, and all runtimes share values.
 */
import { DefaultDeserializer, DefaultSerializer, deserialize, serialize } from 'node:v8'
import { IS_BUN } from '../../common/runtime.js'
import type { Classes } from './classes.js'
import { Flattener, type InstanceNote } from './flatten.js'
import { warnOfLoss } from './losses.js'
import { type MakeInstance, revive } from './revive.js'
import { V8Reader } from './v8-reader.js'
import { V8Writer } from './v8-writer.js'

const HEADER_BYTES = 2
/** V8 itself pads only before a string, and a value that is a string is never in this format. */
const PADDING = Buffer.of(0)

/** Writes a value of the kind `'plain'`. Returns undefined if V8 refuses it, as it does a Proxy. */
export function writePlain(value: unknown): Buffer | undefined {
  try {
    if (!IS_BUN) return serialize(value)
    const writer = new V8Writer()
    writer.writeHeader()
    writer.writeValue(value)
    return writer.releaseBuffer()
  } catch {
    return undefined
  }
}

export function writeStructured(value: unknown, classes: Classes): Buffer {
  const flattener = new Flattener(classes)
  const flat = flattener.flatten(value)
  const hasNotes = flattener.notes.length > 0
  const writer = IS_BUN ? new V8Writer() : new DefaultSerializer()
  writer.writeHeader()
  if (hasNotes) writer.writeRawBytes(PADDING)
  writer.writeValue(flat)
  // One serializer writes an object that it has met before as a reference to it.
  if (hasNotes) writer.writeValue(flattener.notes)
  const bytes = writer.releaseBuffer()
  if (flattener.mayBeUnreadable && !IS_BUN) parse(new Reader(bytes), bytes)
  flattener.losses.forEach(warnOfLoss)
  return bytes
}

type ViewConstructor = new (buffer: ArrayBufferLike) => ArrayBufferView
interface ReadsViews {
  _readHostObject(this: DefaultDeserializer): ArrayBufferView
}

/**
 * A deserializer that copies each typed array or Buffer. Node's own returns views into its input, so a
 * view's `buffer` would expose other values' bytes.
 */
class Reader extends DefaultDeserializer {
  _readHostObject(): ArrayBufferView {
    const view = (DefaultDeserializer.prototype as unknown as ReadsViews)._readHostObject.call(this)
    const own = view.buffer.slice(view.byteOffset, view.byteOffset + view.byteLength)
    return Buffer.isBuffer(view) ? Buffer.from(own) : new (view.constructor as ViewConstructor)(own)
  }
}

export function readStructured(bytes: Buffer, make: MakeInstance): unknown {
  if (isBunsFormat(bytes)) return readBunsFormat(bytes)
  let parsed: Parsed
  try {
    parsed = parse(IS_BUN ? new V8Reader(bytes) : new Reader(bytes), bytes)
  } catch (error) {
    // Node 20 writes an error's cause before its stack, and later V8s refuse that order. V8Reader takes both.
    try {
      parsed = parse(new V8Reader(bytes), bytes)
    } catch {
      throw error
    }
  }
  return parsed.notes ? revive(parsed.value, parsed.notes, make) : parsed.value
}

interface Parsed {
  value: unknown
  notes?: InstanceNote[]
}

function parse(reader: Reader | V8Reader, bytes: Buffer): Parsed {
  reader.readHeader()
  const value: unknown = reader.readValue()
  if (bytes[HEADER_BYTES] !== PADDING[0] || typeof value !== 'object') return { value }
  return { value, notes: reader.readValue() as InstanceNote[] }
}

/**
 * Whether release 0.1.0 wrote these bytes on Bun, with Bun's own `serialize`. They start with a small
 * 32-bit version, or with 0xff and "BUN" if the value holds a Buffer.
 */
function isBunsFormat(bytes: Buffer): boolean {
  if (bytes.length < 4) return false
  const start = bytes.readUInt32LE()
  return start < 0xff || start === 0x4e5542ff
}

function readBunsFormat(bytes: Buffer): unknown {
  if (IS_BUN) return deserialize(bytes)
  throw new Error(
    'hivecache 0.1.0 stored it on Bun, in a format that only Bun reads. Set it again with this release',
  )
}
