/** Parses and formats sizes, counts and durations. Each parser returns undefined for invalid text. */

const AMOUNT = /^(\d+(?:\.\d+)?|\.\d+)\s*([a-z]*)$/
const SIZE_PREFIXES = ['', 'k', 'm', 'g', 't']
const TIMES: Array<[names: RegExp, ms: number, short: string]> = [
  [/^(w|weeks?)$/, 604_800_000, 'w'],
  [/^(d|days?)$/, 86_400_000, 'd'],
  [/^(h|hrs?|hours?)$/, 3_600_000, 'h'],
  [/^(m|mins?|minutes?)$/, 60_000, 'm'],
  [/^(s|secs?|seconds?)$/, 1000, 's'],
  [/^(ms|milliseconds?)$/, 1, 'ms'],
]

function scaled(text: string, scale: (unit: string) => number): number | undefined {
  const plain = text
    .trim()
    .toLowerCase()
    .replace(/(?<=\d)[_,](?=\d{3}(\D|$))/g, '')
  const [, amount, unit = ''] = AMOUNT.exec(plain) ?? []
  const product = Number(amount) * scale(unit)
  return product >= 0 && product <= Number.MAX_SAFE_INTEGER ? product : undefined
}

const power = (base: number, prefix: string | undefined): number =>
  SIZE_PREFIXES.includes(prefix!) ? base ** SIZE_PREFIXES.indexOf(prefix!) : NaN

/** `kb` and `kib` both mean 1024 bytes, because the package's own limits are in binary units. */
export function parseSize(text: string): number | undefined {
  const bytes = scaled(text, (unit) => power(1024, /^([kmgt]?)(i?b|bytes?)?$/.exec(unit)?.[1]))
  return bytes && Math.ceil(bytes)
}

export function parseCount(text: string): number | undefined {
  const count = scaled(text, (unit) => power(1000, unit))
  return count === undefined || Math.abs(count - Math.round(count)) > 1e-6
    ? undefined
    : Math.round(count)
}

/** A bare number is milliseconds, as in the API. */
export function parseDuration(text: string): number | undefined {
  const parts = text.trim().split(/(?<=[a-z])\s*(?=[\d.])/i)
  let total = 0
  for (const part of parts) {
    const bare = parts.length === 1 ? 1 : NaN
    total +=
      scaled(part, (unit) =>
        unit ? (TIMES.find(([names]) => names.test(unit))?.[1] ?? NaN) : bare,
      ) ?? NaN
  }
  return Number.isNaN(total) ? undefined : total
}

function shorten(amount: number, base: number, units: string[]): string {
  let step = 0
  for (; amount >= 999.5 && step < units.length - 1; step++) amount /= base
  return `${amount.toFixed(step > 0 && amount < 99.95 ? 1 : 0)}${units[step]}`
}

export const formatSize = (bytes: number): string =>
  shorten(bytes, 1024, [' B', ' KiB', ' MiB', ' GiB', ' TiB'])

export const formatRate = (count: number): string => shorten(count, 1000, ['', 'k', 'M', 'G'])

export const formatCount = (count: number): string => count.toLocaleString('en-US')

export const formatShare = (part: number, whole: number): string =>
  whole > 0 ? `${((100 * part) / whole).toFixed(1)}%` : '-'

/** Formats a duration in its two largest units, such as `1h30m`. */
export function formatDuration(ms: number): string {
  const at = TIMES.findIndex(([, size]) => ms >= size)
  if (at < 0) return '0s'
  const [[, size, unit], next] = [TIMES[at], TIMES.at(at + 1)]
  const rest = next && next[1] > 1 ? Math.floor((ms % size) / next[1]) : 0
  return `${Math.floor(ms / size)}${unit}${rest ? `${rest}${next![2]}` : ''}`
}

/** Formats a duration with nothing rounded away, such as `1m30s500ms`. */
export function formatExactDuration(ms: number): string {
  let text = ''
  for (const [, size, unit] of TIMES) {
    const amount = size > 1 ? Math.floor(ms / size) : Number(ms.toFixed(3))
    if (amount > 0) text += `${amount}${unit}`
    ms -= amount * size
  }
  return text || '0s'
}
