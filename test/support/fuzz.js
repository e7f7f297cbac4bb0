/** Generated and mutated input. FUZZ_SEED and FUZZ_RUNS widen the search. */
import fc from 'fast-check'

export const seed = Number(process.env.FUZZ_SEED ?? 8)
export const runs = (usual) => ({
  seed,
  numRuns: usual * Number(process.env.FUZZ_RUNS ?? 1),
  includeErrorInReport: true,
})

export const text = fc.oneof(
  fc.string({ unit: 'binary' }),
  fc.string({ size: 'medium' }),
  fc.constantFrom('\ud800', '\x03', '"]=1;//'),
)
export const name = fc.oneof(
  text,
  fc.constantFrom('__proto__', 'constructor', 'toString', '0', 'a', 'b'),
)
export const value = fc.anything({
  key: name,
  values: [text, fc.double(), fc.integer(), fc.boolean(), fc.constantFrom(null, undefined)],
  withBigInt: true,
  withDate: true,
  withMap: true,
  withSet: true,
  withTypedArray: true,
  maxDepth: 3,
})

/** Flips, overwrites, cuts out and repeats bytes. */
export const mutations = fc.array(fc.tuple(fc.nat(3), fc.nat(), fc.nat(255)), {
  minLength: 1,
  maxLength: 4,
})
export function mutated(original, changes) {
  let bytes = Buffer.from(original)
  for (const [kind, where, byte] of changes) {
    const at = where % (bytes.length || 1)
    const [end, from] = kind === 2 ? [at, at + byte] : [at + byte, at]
    if (kind < 2) bytes[at] = kind ? byte : bytes[at] ^ (1 << (byte % 8))
    else bytes = Buffer.concat([bytes.subarray(0, end), bytes.subarray(from)])
  }
  return bytes
}

/** Runs it, and lets only the expected kind of error through unnoticed. */
export function refusesCleanly(parse, isExpected) {
  try {
    parse()
  } catch (error) {
    if (!isExpected(error)) throw error
  }
}
