/** Keys, values and the order of calls. It is all made ahead, and is the same for every peer. */
import * as real from './real-values.js'

/** A seeded generator of numbers in (0, 1): Park and Miller's. */
export function seeded(seed) {
  const modulus = 2 ** 31 - 1
  let state = (seed * 1_000_003 + 12_345) % modulus
  return () => (state = (state * 48_271) % modulus) / modulus
}

/** Returns a function that draws from 0 to `count` - 1, by Zipf's law. A `skew` of 0 is uniform. */
export function zipf(count, skew, random) {
  const cumulative = new Float64Array(count)
  let total = 0
  for (let rank = 0; rank < count; rank++) cumulative[rank] = total += (rank + 1) ** -skew
  return () => {
    const target = random() * total
    let [low, high] = [0, count - 1]
    while (low < high) {
      const middle = (low + high) >>> 1
      if (cumulative[middle] < target) low = middle + 1
      else high = middle
    }
    return low
  }
}

/** Calls in order, each as twice the key's index, plus one for a write. */
export function planCalls({ keys, skew, writes }, seed) {
  const random = seeded(seed)
  const draw = zipf(keys, skew, random)
  return new Int32Array(2 ** (keys > 10_000 ? 22 : 19)).map(
    () => draw() * 2 + (random() < writes ? 1 : 0),
  )
}

/** Numbers start here, so that all have seven digits and all values have one size. */
export const BASE = 1_000_000

export const keyOf = (index) => `user:${index}`

/** A nested object that is 367 bytes of JSON, or one that a string pads to `bytes`. */
export function valueOf(index, bytes) {
  const id = BASE + index
  if (bytes) return { id, version: BASE, address: { customer: id }, text: 'x'.repeat(bytes - 73) }
  return {
    id,
    version: BASE,
    name: `Customer ${id}`,
    email: `customer${id}@example.com`,
    active: true,
    roles: ['reader', 'editor'],
    address: { street: '1200 Harbour Road', city: 'Wellington', country: 'NZ', customer: id },
    settings: { theme: 'dark', locale: 'en-NZ', alerts: { email: true, sms: false } },
    balance: 1234.56,
    createdAt: '2024-03-01T09:30:00Z',
  }
}

const PAGE_LENGTH = 20_000

const objects = {
  make: valueOf,
  revise(value, turn) {
    value.version = BASE + (turn % BASE)
    return value
  },
  isRight: (index, value) => value?.id === BASE + index && value.address.customer === BASE + index,
}

const isRow = (row, id) => row?.id === id && row.address.city !== undefined && !!row.updatedAt
/** LMDB gives a Buffer back as a Uint8Array. */
const idIn = (body) => body[0] + (body[1] << 8) + (body[2] << 16)

/**
 * The kinds of value: `make(index, bytes)` gives a key's, `revise` changes it for a write, and `isRight`
 * checks a read. A peer stores a kind that `isText` as it is, with no JSON around it. A peer that stores
 * JSON passes a kind's values through its `toJson` and `fromJson`, and is not asked to revive Dates.
 */
export const VALUES = {
  objects,
  // Through a Buffer, so that no peer pays for flattening the string.
  pages: {
    isText: true,
    make: (index) =>
      Buffer.from(
        String(BASE + index).padEnd(PAGE_LENGTH, '<p>A line of the page.</p>'),
      ).toString(),
    revise: (page) => page,
    isRight: (index, page) =>
      page?.length === PAGE_LENGTH && Number(page.slice(0, 7)) === BASE + index,
  },
  rows: {
    ...objects,
    make: (index) => real.rowOf(BASE + index),
    isRight: (index, row) => isRow(row, BASE + index),
  },
  lists: {
    make: (index) => real.listOf(BASE + index),
    revise: (rows, turn) => (objects.revise(rows[0], turn), rows),
    isRight: (index, rows) => isRow(rows?.at(-1), (BASE + index + 1) * real.LIST_ROWS - 1),
  },
  documents: {
    make: (index) => real.documentOf(BASE + index),
    revise: (document, turn) => ((document.revision = turn % BASE), document),
    isRight: (index, document) => document?.id === BASE + index,
  },
  html: {
    isText: true,
    make: (index) => real.htmlOf(BASE + index),
    revise: (page) => page,
    isRight: (index, page) =>
      page?.length === real.HTML_LENGTH && Number(page.slice(0, 7)) === BASE + index,
  },
  responses: {
    ...objects,
    make: (index) => real.responseOf(BASE + index),
    isRight: (index, response) =>
      response?.body.length === real.BODY_BYTES && idIn(response.body) === BASE + index,
    toJson: (response) => ({ ...response, body: response.body.toString('base64') }),
    fromJson: (response) => ((response.body = Buffer.from(response.body, 'base64')), response),
  },
  // The cache is full of other keys. Redis's client says null for a miss.
  absent: {
    ...objects,
    readKey: (index) => `nobody:${index}`,
    isRight: (_, value) => value == null,
  },
}

/** Calls `call(0)` to `call(count - 1)`, with `width` of them in flight. */
export async function inParallel(count, width, call) {
  let next = 0
  const lane = async () => {
    while (next < count) await call(next++)
  }
  await Promise.all(Array.from({ length: width }, lane))
}
