/** V8's structured-clone format, for the values that JSON would change. */
import { DefaultDeserializer, serialize } from 'node:v8'
import { checkDepth } from './shape.js'

export function writeStructured(value: unknown): Buffer {
  checkDepth(value)
  return serialize(value)
}

type ViewConstructor = new (buffer: ArrayBufferLike) => ArrayBufferView
interface ReadsViews {
  _readHostObject(this: DefaultDeserializer): ArrayBufferView
}

/** Node's reader returns views into its input, whose `buffer` shows other values' bytes. */
class Reader extends DefaultDeserializer {
  _readHostObject(): ArrayBufferView {
    const view = (DefaultDeserializer.prototype as unknown as ReadsViews)._readHostObject.call(this)
    const own = view.buffer.slice(view.byteOffset, view.byteOffset + view.byteLength)
    return Buffer.isBuffer(view) ? Buffer.from(own) : new (view.constructor as ViewConstructor)(own)
  }
}

export function readStructured(bytes: Buffer): unknown {
  const reader = new Reader(bytes)
  reader.readHeader()
  return reader.readValue()
}
