/**
 * The constants of V8's serialization format, for v8-writer.ts and v8-reader.ts. A value is a tag and
 * what that tag calls for. Counts and lengths are base-128 varints, and all numbers are little-endian.
 */
const code = (character: string): number => character.charCodeAt(0)

/** The byte that starts the header, and the version of the format. */
export const HEADER = Buffer.of(0xff, 15)

export const Tag = {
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
