/** V8's structured-clone format, for the values that JSON would change. */
import { types } from 'node:util'
import { DefaultDeserializer, serialize } from 'node:v8'
import { checkDepth } from './json-exact.js'

export function writeStructured(value: unknown): Buffer {
  const objects = new Set<object>()
  checkDepth(value, objects)
  const bytes = serialize(value)
  for (const object of objects) {
    if (!mayBeUnreadable(object)) continue
    readStructured(bytes)
    break
  }
  return bytes
}

/**
 * Whether V8 may write the object and then fail to read it back. That happens with an error whose cause
 * leads back to it, and with a compiled WebAssembly module.
 */
function mayBeUnreadable(object: object): boolean {
  if (types.isNativeError(object)) return typeof object.cause === 'object'
  return Reflect.get(object, Symbol.toStringTag) === 'WebAssembly.Module'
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

export function readStructured(bytes: Buffer): unknown {
  const reader = new Reader(bytes)
  reader.readHeader()
  return reader.readValue()
}
