/**
 * The constants of V8's serialization format, which `v8.serialize` writes. A value is a tag and
 * what that tag calls for. Counts and lengths are base-128 varints, and all numbers are little-endian.
 */
const code = (character: string): number => character.charCodeAt(0)

/** Every Node from 18 on reads this version. Node 20 refuses 16, which differs only above 4 GB. */
export const WRITTEN_VERSION = 15
export const READABLE_VERSIONS = { first: 13, last: 16 }

export const Tag = {
  /** Starts the header, in which the version follows. */
  version: 0xff,
  padding: 0,
  hole: code('-'),
  undefined: code('_'),
  null: code('0'),
  true: code('T'),
  false: code('F'),
  int32: code('I'),
  uint32: code('U'),
  double: code('N'),
  bigint: code('Z'),
  latin1: code('"'),
  utf16: code('c'),
  utf8: code('S'),
  /** An object that came earlier. Objects are numbered in the order in which they start. */
  reference: code('^'),
  object: code('o'),
  objectEnd: code('{'),
  denseArray: code('A'),
  denseArrayEnd: code('$'),
  sparseArray: code('a'),
  sparseArrayEnd: code('@'),
  map: code(';'),
  mapEnd: code(':'),
  set: code("'"),
  setEnd: code(','),
  date: code('D'),
  regExp: code('R'),
  boxedTrue: code('y'),
  boxedFalse: code('x'),
  boxedNumber: code('n'),
  boxedBigint: code('z'),
  boxedString: code('s'),
  arrayBuffer: code('B'),
  resizableArrayBuffer: code('~'),
  /** Node's addition to the format: an index into `VIEWS`, a length, and the view's own bytes. */
  view: code('\\'),
  error: code('r'),
}

/** The tags inside an error, besides those of `ERROR_CLASSES`. */
export const ErrorTag = { message: code('m'), stack: code('s'), cause: code('c'), end: code('.') }

export const ERROR_CLASSES: Array<[tag: number, type: new () => Error]> = [
  [code('E'), EvalError],
  [code('R'), RangeError],
  [code('F'), ReferenceError],
  [code('S'), SyntaxError],
  [code('T'), TypeError],
  [code('U'), URIError],
]

/** A regular expression's flags, from the lowest bit up. */
export const REGEXP_FLAGS = [...'gimyusldv']

export const VIEWS = [
  'Int8Array',
  'Uint8Array',
  'Uint8ClampedArray',
  'Int16Array',
  'Uint16Array',
  'Int32Array',
  'Uint32Array',
  'Float32Array',
  'Float64Array',
  'DataView',
  'Buffer',
  'BigInt64Array',
  'BigUint64Array',
  'Float16Array',
]
