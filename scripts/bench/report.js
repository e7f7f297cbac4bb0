/** Statistics and tables. */

export const quantile = (sorted, share) => sorted[Math.ceil(sorted.length * share) - 1]

export function median(numbers) {
  const sorted = Float64Array.from(numbers).sort()
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2
}

export const figure = (number, digits = 0) =>
  number.toLocaleString('en-US', { minimumFractionDigits: digits, maximumFractionDigits: digits })

export const percent = (share) => `${figure(100 * share, 1)}%`

export const verdict = (target, met) => `(target ${target}: ${met ? 'met' : 'MISSED'})`

/** The first column is set to the left, and the others to the right. */
export function printTable(rows) {
  const widths = rows[0].map((_, column) => Math.max(...rows.map((row) => row[column].length)))
  const pad = (cell, column) => cell[column === 0 ? 'padEnd' : 'padStart'](widths[column])
  for (const row of rows) console.log(`  ${row.map(pad).join('   ')}`)
}

/** What a subject is set against: the fastest peer of each group. */
const GROUPS = {
  '1.7.4': ['1.7.4'],
  redis: ['redis', 'redis-csc'],
  lmdb: ['lmdb'],
  ideal: ['ideal'],
  baseline: ['baseline'],
  'no-near': ['no-near'],
  's3-fifo': ['s3-fifo'],
}

function ratiosOf(peers, targets, subject) {
  if (!peers[subject]) return []
  return Object.entries(GROUPS).flatMap(([group, names]) => {
    const measured = names.filter((name) => peers[name])
    const [peer] = measured.sort((a, b) => peers[b].perSecond - peers[a].perSecond)
    if (!peer) return []
    // A target is against the whole group, so a part of it cannot meet one.
    const target = measured.length === names.length ? targets[group] : undefined
    return { peer, ratio: peers[subject].perSecond / peers[peer].perSecond, target }
  })
}

/** Prints the result of `sideBySide`, and returns it with its ratios. */
export function printSpeeds(peers, targets = {}, subject = 'hivecache') {
  const rows = Object.entries(peers).map(([peer, { perSecond, p50, p99, stolen, rounds }]) => {
    const speeds = rounds.map((round) => round.perSecond)
    const figures = [perSecond, Math.min(...speeds), Math.max(...speeds)].map((n) => figure(n))
    return [peer, ...figures, figure(p50, 1), figure(p99, 1), percent(stolen)]
  })
  printTable([['', 'a second', 'worst round', 'best round', 'p50 µs', 'p99 µs', 'stolen'], ...rows])
  const ratios = ratiosOf(peers, targets, subject)
  for (const { peer, ratio, target } of ratios) {
    console.log(`  ${figure(ratio, 2)} × ${peer} ${target ? verdict(target, ratio >= target) : ''}`)
  }
  return { peers, ratios }
}
