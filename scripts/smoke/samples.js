/** Values of every kind that V8's format holds, which each runtime must write and read alike. */
class Point {
  constructor(x) {
    this.x = x
  }
}

class Money {
  #cents
  constructor(cents) {
    this.#cents = cents
    this.label = `${cents} cents`
  }
  static listing = {
    type: this,
    encode: (money) => money.#cents,
    decode: (cents) => new this(cents),
  }
}

export const CLASSES = [Point, Money.listing]

export function samples() {
  const ring = { members: new Set() }
  ring.members.add(ring)
  const shared = [new Date(1)]
  return {
    json: { text: 'ü→🐝', list: [1, null] },
    buffer: Buffer.of(0, 128, 255),
    date: new Date(1.7e12),
    numbers: [-0, NaN, -Infinity, 0.1, -1, 2 ** 31 - 1, -(2 ** 31), 2 ** 32, undefined],
    bigints: [0n, -1n, 2n ** 64n, -(7n ** 99n)],
    strings: [undefined, '', 'é', '→', '\ud800', 'long'.repeat(100)],
    map: new Map([
      [{ id: 1 }, new Set(['a'])],
      [2n, [[true], false]],
    ]),
    views: [
      Buffer.from('pooled'),
      new Int16Array([1, -2, 3]).subarray(1),
      new BigUint64Array([5n]),
    ],
    bytes: [new DataView(Uint8Array.of(1, 2).buffer), Uint8Array.of(3).buffer],
    regExps: [/a\/b/dgimsuy, /[\p{L}--a]/v],
    boxes: [Object(1.5), Object('s'), Object(true), Object(false), Object(3n)],
    sparse: Object.assign([], { 2: 'c', 900: 'z', note: 1 }),
    oddNames: Object.fromEntries([
      ['__proto__', 1n],
      ['7', 2],
      ['toString', 3],
    ]),
    error: new RangeError('too far', { cause: { at: new Date(2) } }),
    references: { ring, first: shared, again: shared },
    url: { link: new URL('https://example.com/a?b=1'), query: new URLSearchParams('c=2') },
    instances: new Map([['cart', [new Point(1), new Money(990n)]]]),
  }
}

/** What release 0.1.0 stored on Bun 1.5, as base64, with the value that it was given. */
export const STORED_ON_BUN = [
  ['DgAAAAIBAACAZAsAAAAAAAAUQP////8=', { d: new Date(5) }],
  [
    '/0JVTgEOAAAAAQIAAAAAAAAAAgEAAIBiFgIAAAAAAAAAAAIAAAAAAAAAFQIAAAAAAAAAYWL/////AQAAAAEBAAAAAAAAABMD//////////8=',
    { b: Buffer.from('ab') },
  ],
]
