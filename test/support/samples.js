/** Entries of every kind that a file must keep, least recently used first. */
export const SAMPLES = [
  ['text', 'a line\nand \u001b[31m another, 日本 \ud800'],
  [7, { nested: [1, null, { deep: true }] }],
  ['7', 1.5],
  [NaN, -0],
  ['__proto__', null],
  ['buffer', Buffer.from([0, 10, 255])],
  ['structured', new Map([[1n, new Date(0)]])],
  ['infinite', -Infinity],
]
