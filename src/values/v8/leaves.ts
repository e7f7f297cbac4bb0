import { types } from 'node:util'
import type { Output } from './output.js'
import { REGEXP_FLAGS, Tag, VIEWS } from './tags.js'

type MaybeResizable = ArrayBufferLike & { resizable?: boolean; maxByteLength?: number }

/** Writes an object that passes `isLeaf`. A subclass may override `valueOf`, so this calls the standard ones. */
export function writeLeaf(output: Output, leaf: object): void {
  if (ArrayBuffer.isView(leaf)) {
    const name = Buffer.isBuffer(leaf) ? 'Buffer' : (leaf as Uint8Array)[Symbol.toStringTag]
    output.counted(Tag.view, VIEWS.indexOf(types.isDataView(leaf) ? 'DataView' : name))
    output.varint(leaf.byteLength)
    output.raw(new Uint8Array(leaf.buffer, leaf.byteOffset, leaf.byteLength))
  } else if (types.isDate(leaf)) {
    output.double(Tag.date, Date.prototype.getTime.call(leaf))
  } else if (types.isArrayBuffer(leaf)) {
    const { resizable, byteLength, maxByteLength } = leaf as MaybeResizable
    output.counted(resizable ? Tag.resizableArrayBuffer : Tag.arrayBuffer, byteLength)
    if (resizable) output.varint(maxByteLength!)
    output.raw(new Uint8Array(leaf))
  } else if (types.isRegExp(leaf)) {
    output.byte(Tag.regExp)
    output.string(leaf.source)
    output.varint(
      [...leaf.flags].reduce((bits, flag) => bits | (1 << REGEXP_FLAGS.indexOf(flag)), 0),
    )
  } else if (types.isNumberObject(leaf)) {
    output.double(Tag.boxedNumber, Number.prototype.valueOf.call(leaf))
  } else if (types.isBooleanObject(leaf)) {
    output.byte(Boolean.prototype.valueOf.call(leaf) ? Tag.boxedTrue : Tag.boxedFalse)
  } else if (types.isStringObject(leaf)) {
    output.byte(Tag.boxedString)
    output.string(String.prototype.valueOf.call(leaf))
  } else {
    output.bigint(Tag.boxedBigint, BigInt.prototype.valueOf.call(leaf))
  }
}
