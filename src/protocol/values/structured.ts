/**
 * V8's structured-clone format, for the values that JSON would change.
 *
 * A value with instances of listed classes is followed by a second V8 value, the notes that say which of
 * its objects are instances. A padding byte after the header announces them. V8 skips padding and
 * ignores what follows the first value, so release 0.1.0 reads, saves and loads these bytes like any
 * others, and they need no type of their own in snapshots, dumps or Redis.
 */
import { DefaultDeserializer, DefaultSerializer, serialize } from 'node:v8'
import type { Classes } from './classes.js'
import { Flattener, type InstanceNote } from './flatten.js'
import { warnOfLoss } from './losses.js'
import { type MakeInstance, revive, standIn } from './revive.js'

const HEADER_BYTES = 2
/** V8 itself pads only before a string, and a value that is a string is never in this format. */
const PADDING = Buffer.of(0)

/** Writes a value of the kind `'plain'`. Returns undefined if V8 refuses it, as it does a Proxy. */
export function writePlain(value: unknown): Buffer | undefined {
  try {
    return serialize(value)
  } catch {
    return undefined
  }
}

export function writeStructured(value: unknown, classes: Classes): Buffer {
  const flattener = new Flattener(classes)
  const flat = flattener.flatten(value)
  const hasNotes = flattener.notes.length > 0
  const writer = new DefaultSerializer()
  writer.writeHeader()
  if (hasNotes) writer.writeRawBytes(PADDING)
  writer.writeValue(flat)
  // One serializer writes an object that it has met before as a reference to it.
  if (hasNotes) writer.writeValue(flattener.notes)
  const bytes = writer.releaseBuffer()
  if (flattener.mayBeUnreadable) readStructured(bytes, standIn)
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
  const reader = new Reader(bytes)
  reader.readHeader()
  const value: unknown = reader.readValue()
  if (bytes[HEADER_BYTES] !== PADDING[0] || typeof value !== 'object') return value
  return revive(value, reader.readValue() as InstanceNote[], make)
}
