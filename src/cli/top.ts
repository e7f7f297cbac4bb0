/** A live view of an owner. */
import { CacheError } from '../common/errors.js'
import { MAX_TIMER } from '../common/limits.js'
import { sleep } from '../common/timers.js'
import type { NamespaceOverview, OwnerOverview } from '../protocol/messages.js'
import { type Command, Failure, OWNER_FLAGS } from './command.js'
import { clipped, escaped, hint, jsonLine, print, table } from './output.js'
import { withOwner } from './remote.js'
import { headline } from './status.js'
import { formatCount, formatRate, formatShare, formatSize } from '../common/units.js'

const BARS = '▁▂▃▄▅▆▇█'
const HISTORY = 60
/** The terminal width taken by every column except the name and the sparkline. */
const FIXED_WIDTH = 50

interface Row {
  readonly now: NamespaceOverview
  /** `hits` and `reads` are counted since the previous sample. */
  readonly hits: number
  readonly reads: number
  /** Operations a second in each sample, the latest last. */
  readonly rates: number[]
}

interface Sample {
  readonly owner: OwnerOverview
  readonly rows: Row[]
}

export const top: Command = {
  summary: 'Watch an owner live. q quits',
  operands: [],
  flags: [...OWNER_FLAGS, 'namespace', 'interval', 'count'],
  async run(_args, flags) {
    const { interval = 1000, count = Infinity, json, namespace } = flags
    if (interval < 10 || interval > MAX_TIMER)
      throw new Failure('usage', '--interval must be from 10ms to 24d.')
    await withOwner(flags, async (remote) => {
      let sample = next(undefined, await remote.overview(), namespace)
      const isMissing = (): boolean => namespace !== undefined && sample.rows.length === 0
      const whyMissing = isMissing() ? await remote.whyEmpty() : undefined
      let trouble = ''
      const frame = (): string[] => render(sample, trouble, process.stdout.columns || 100)
      const draw =
        process.stdout.isTTY && !json && count === Infinity ? takeScreen(frame) : undefined
      if (!draw) hint(json, whyMissing)
      for (let taken = 0; taken < count; taken++) {
        // The live view hides stderr, so there the hint takes the line for trouble.
        if (draw && whyMissing && isMissing()) trouble ||= escaped(whyMissing)
        draw?.()
        await sleep(interval)
        try {
          sample = next(sample, await remote.overview(), namespace)
          trouble = ''
        } catch (error) {
          if (!draw || !(error instanceof CacheError)) throw error
          trouble = escaped(error.message)
        }
        if (!draw) await print(...(json ? [jsonLine(toJson(sample))] : [...frame(), '']))
      }
    })
  },
}

function next(last: Sample | undefined, owner: OwnerOverview, only: string | undefined): Sample {
  // A different pid means a new owner, whose counts start from 0.
  const previous = last?.owner.pid === owner.pid ? last : undefined
  const seconds = (owner.uptime - (previous?.owner.uptime ?? 0)) / 1000
  const before = new Map(previous?.rows.map((row) => [row.now.name, row]))
  const shown = owner.namespaces.filter(({ name }) => only === undefined || name === only)
  const rows = shown.map((now): Row => {
    const row = before.get(now.name)
    const since = (field: 'hits' | 'misses' | 'operations'): number =>
      Math.max(now[field] - (row?.now[field] ?? 0), 0)
    const rates = previous ? [...(row?.rates ?? []), since('operations') / seconds] : []
    return {
      now,
      hits: since('hits'),
      reads: since('hits') + since('misses'),
      rates: rates.slice(-HISTORY),
    }
  })
  return { owner, rows }
}

function toJson({ owner, rows }: Sample): object {
  const namespaces = rows.map(({ now, hits, reads, rates }) => ({
    ...now,
    hitRate: reads > 0 ? hits / reads : null,
    operationsPerSecond: rates.at(-1) ?? 0,
  }))
  return { ...owner, namespaces }
}

function sparkline(rates: number[], width: number): string {
  const shown = rates.slice(-width)
  const peak = Math.max(...shown, 1)
  const bars = shown.map((rate) => BARS[Math.ceil((rate / peak) * (BARS.length - 1))])
  return bars.join('').padStart(width)
}

function render({ owner, rows }: Sample, trouble: string, columns: number): string[] {
  const room = Math.max(columns - FIXED_WIDTH, 16)
  const longest = rows.reduce((most, { now }) => Math.max(most, escaped(now.name).length), 9)
  const nameWidth = Math.min(longest, Math.ceil(room / 2))
  const sparkWidth = Math.min(room - nameWidth, HISTORY)
  // Sort by the whole history of rates, so that rows do not change places with each sample.
  const load = ({ rates }: Row): number => rates.reduce((sum, rate) => sum + rate, 0)
  const cells = rows
    .toSorted((a, b) => load(b) - load(a))
    .map(({ now, hits, reads, rates }) => [
      clipped(escaped(now.name), nameWidth),
      formatShare(hits, reads),
      rates.length > 0 ? formatRate(rates.at(-1)!).padStart(5) : '-',
      sparkline(rates, sparkWidth),
      formatRate(now.size),
      formatSize(now.calculatedSize).padStart(8),
      formatCount(now.clients),
    ])
  const head = ['NAMESPACE', 'HIT RATE', 'OPS/S', '', 'ENTRIES', 'MEMORY', 'CLIENTS']
  const body = cells.length > 0 ? table([head, ...cells]) : ['No namespaces yet.']
  return [headline(owner), trouble, ...body].map((line) => clipped(line, columns))
}

/**
 * Switches to the terminal's alternate screen, and returns a function that redraws it. The terminal is
 * restored when the process exits.
 */
function takeScreen(frame: () => string[]): () => void {
  const { stdin, stdout } = process
  const draw = (): void => {
    const lines = frame()
    const height = Math.max(stdout.rows || 24, 4)
    if (lines.length > height)
      lines.splice(height - 1, Infinity, `and ${lines.length - height + 1} more`)
    if (!process.env.NO_COLOR) lines[2] = `\x1b[1m${lines[2]}\x1b[0m`
    stdout.write(`\x1b[H${lines.map((line) => `\x1b[2K${line}`).join('\n')}`)
    if (lines.length < height) stdout.write('\n\x1b[J')
  }
  stdout.write('\x1b[?1049h\x1b[?25l')
  process.on('exit', () => stdout.write('\x1b[?25h\x1b[?1049l'))
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => process.exit(0))
  stdout.on('resize', draw)
  if (stdin.isTTY) {
    stdin.setRawMode(true).on('data', (typed: Buffer) => {
      if (['q', '\x03', '\x04'].some((key) => typed.includes(key))) process.exit(0)
    })
  }
  return draw
}
