/**
 * A virtual machine's host may take its cores away for a fifth of the time, in spells of seconds. A
 * measurement from such a spell says more about the host than about the peer.
 */
import { existsSync, readFileSync } from 'node:fs'

const TOLERATED = 0.02

/** The cores' time so far, and the part of it that was stolen. Only Linux tells. */
function ticks() {
  if (!existsSync('/proc/stat')) return { all: 0, stolen: 0 }
  const fields = readFileSync('/proc/stat', 'utf8').split(/\s+/, 9).slice(1).map(Number)
  return { all: fields.reduce((sum, field) => sum + field), stolen: fields[7] }
}

/**
 * Repeats `measure` while the host disturbs it, and resolves to the least disturbed result, with that
 * share as `stolen`. The choice never looks at the result.
 */
export async function quietly(measure, attempts = 5) {
  let best
  do {
    const before = ticks()
    const result = await measure()
    const after = ticks()
    const stolen = (after.stolen - before.stolen) / (after.all - before.all || 1)
    if (!best || stolen < best.stolen) best = { ...result, stolen }
  } while (best.stolen > TOLERATED && --attempts > 0)
  return best
}
