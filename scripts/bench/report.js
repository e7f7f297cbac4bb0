/** Statistics and tables. */

export const quantile = (sorted, share) => sorted[Math.ceil(sorted.length * share) - 1]

export function median(numbers) {
  const sorted = Float64Array.from(numbers).sort()
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2
}

export const figure = (number, digits = 0) =>
  number.toLocaleString('en-US', { minimumFractionDigits: digits, maximumFractionDigits: digits })

export const verdict = (target, met) => `(target ${target}: ${met ? 'met' : 'MISSED'})`

/** The first column is set to the left, and the others to the right. */
export function printTable(rows) {
  const widths = rows[0].map((_, column) => Math.max(...rows.map((row) => row[column].length)))
  const pad = (cell, column) => cell[column === 0 ? 'padEnd' : 'padStart'](widths[column])
  for (const row of rows) console.log(`  ${row.map(pad).join('   ')}`)
}
