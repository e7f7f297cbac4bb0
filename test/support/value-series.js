/** Seeded values that any process can make again, and the oracle that they are compared with. */
import { inspect } from 'node:util'
import { deserialize, serialize } from 'node:v8'
import fc from 'fast-check'
import { name, text, value } from './fuzz.js'

const buffer = fc.uint8Array({ maxLength: 40 }).map((bytes) => Buffer.from(bytes))
const cell = fc.oneof(
  text,
  fc.string({ minLength: 100, maxLength: 700 }),
  fc.integer(),
  fc.double(),
  fc.date(),
  fc.constantFrom(null, true, -0, 2 ** 31, -(2 ** 31), '', 'a\udc00'),
)

/** Rows with the same columns, of which some are optional. They are enough for their shapes to be compiled. */
const table = fc.uniqueArray(name, { minLength: 1, maxLength: 12 }).chain((names) => {
  const columns = names.map((_, i) =>
    i % 5 === 4 ? fc.oneof(cell, buffer, fc.record({ cell }, { requiredKeys: [] })) : cell,
  )
  const row = fc
    .tuple(fc.nat(20), ...columns)
    .map(([absent, ...cells]) =>
      Object.fromEntries(cells.map((cell, i) => [names[i], cell]).filter((_, i) => i !== absent)),
    )
  return fc.array(row, { minLength: 150, maxLength: 150 })
})

/** Single rows, lists of rows, and values of every other kind. */
export function series(seed, { tables, others }) {
  const rows = fc.sample(table, { seed, numRuns: tables })
  return [
    ...rows.flatMap((rows) => [...rows, rows.slice(0, 25), { rows: rows.slice(-3) }]),
    ...fc.sample(value, { seed, numRuns: others }),
  ].filter((value) => value !== undefined)
}

/** As text, which shows the order of fields and shared references, and in which invalid dates are equal. */
export const spell = (value) =>
  inspect(value, { depth: 9, maxArrayLength: null, maxStringLength: null })

/** What must come back from a cache. */
export const throughV8 = (value) => spell(deserialize(serialize(value)))

/** Reads each value of the series often enough for a near copy, and returns those that differ. */
export async function misreadFrom(cache, values) {
  const misread = []
  for (const [key, value] of values.entries()) {
    const expected = throughV8(value)
    for (let read = 0; read < 4; read++) {
      const found = spell(await cache.get(key))
      if (found !== expected) misread.push({ key, read, found, expected })
    }
  }
  return misread
}
