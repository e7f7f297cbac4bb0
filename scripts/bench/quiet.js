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

/** Resolves to what `measure` does, with the share of the cores' time that was `stolen` meanwhile. */
export async function withStolen(measure) {
  const before = ticks()
  const result = await measure()
  const after = ticks()
  return { ...result, stolen: (after.stolen - before.stolen) / (after.all - before.all || 1) }
}

/** Repeats `measure` while too much was `stolen`, and resolves to the least disturbed, whatever its result. */
export async function leastDisturbed(measure, attempts = 5) {
  let best
  do {
    const result = await measure()
    if (!best || result.stolen < best.stolen) best = result
  } while (best.stolen > TOLERATED && --attempts > 0)
  return best
}

export const quietly = (measure, attempts) => leastDisturbed(() => withStolen(measure), attempts)
