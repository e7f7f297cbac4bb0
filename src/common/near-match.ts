/** Finds the name that a mistyped one stands for. */

const MAX_EDITS = 2
/** A name may differ by one edit for each so many characters, and be shortened to no fewer. */
const MIN_LENGTH = 3

const fold = (name: string): string => name.toLowerCase().replace(/[-_\s]/g, '')

/**
 * Returns the candidate that is the fewest edits from `typed`, or else the only one that starts with
 * it. Letter case, hyphens and underscores do not count. Undefined if no candidate is close.
 */
export function nearMatch(typed: string, candidates: readonly string[]): string | undefined {
  const word = fold(typed)
  let allowed = Math.min(Math.floor(word.length / MIN_LENGTH), MAX_EDITS)
  let best: string | undefined
  for (const candidate of candidates) {
    const other = fold(candidate)
    if (Math.abs(other.length - word.length) > allowed) continue
    const edits = editDistance(word, other)
    if (edits > allowed) continue
    best = candidate
    allowed = edits - 1
  }
  if (best !== undefined || word.length < MIN_LENGTH) return best
  const longer = candidates.filter((candidate) => fold(candidate).startsWith(word))
  return longer.length === 1 ? longer[0] : undefined
}

/** Levenshtein's distance, in which a swap of two neighbouring characters is also one edit. */
function editDistance(a: string, b: string): number {
  let older: number[] = []
  let last = Array.from({ length: b.length + 1 }, (_, j) => j)
  for (let i = 1; i <= a.length; i++) {
    const row = [i]
    for (let j = 1; j <= b.length; j++) {
      const replaced = last[j - 1] + (a[i - 1] === b[j - 1] ? 0 : 1)
      const isSwap = i > 1 && j > 1 && a[i - 1] === b[j - 2] && a[i - 2] === b[j - 1]
      row[j] = Math.min(replaced, last[j] + 1, row[j - 1] + 1, isSwap ? older[j - 2] + 1 : Infinity)
    }
    older = last
    last = row
  }
  return last[b.length]
}
