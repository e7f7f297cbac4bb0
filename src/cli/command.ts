/** What a command is, and the flags that commands take. */
import { CacheError } from '../common/errors.js'
import { parseCount, parseDuration, parseSize } from '../common/units.js'

export const Exit = { notFound: 1, snapshotLost: 1, usage: 2, unreachable: 3, failed: 4 } as const

export class Failure extends Error {
  constructor(
    readonly kind: keyof typeof Exit,
    message: string,
  ) {
    super(message)
  }
}

export function exitCodeOf(error: unknown): number {
  if (error instanceof Failure) return Exit[error.kind]
  if (!(error instanceof CacheError)) return Exit.failed
  if (error.outcome || error.code === 'ERR_CACHE_DIRECTORY') return Exit.unreachable
  return error.code.startsWith('ERR_CACHE_INVALID') ? Exit.usage : Exit.failed
}

export interface Flag {
  readonly help: string
  readonly short?: string
  /** The name of the flag's value in the help text. A flag without one is a boolean switch. */
  readonly value?: string
  /** Parses the flag's value. Returns undefined if the text is invalid. */
  readonly parse?: (text: string) => number | undefined
  readonly multiple?: boolean
}

const count = { value: 'COUNT', parse: parseCount }
const duration = { value: 'TIME', parse: parseDuration }
const size = { value: 'SIZE', parse: parseSize }

export const FLAGS = {
  name: { value: 'NAME', help: "A daemon's name, or a PM2 app's. Default: $HIVECACHE_NAME" },
  pid: { ...count, value: 'PID', help: 'The process id of a cluster primary or a daemon' },
  namespace: { short: 'n', value: 'NAME', help: 'The namespace' },
  timeout: {
    ...duration,
    help: 'How long to wait for an answer. Default: 5s, and 2m for a daemon to stop',
  },
  snapshot: { value: 'FILE', help: 'Load this file at the start, and write it at a clean stop' },
  idle: { ...duration, help: 'Stop after this long without a client' },
  max: { ...count, help: 'The most entries in a namespace whose clients give no max' },
  'max-size': { ...size, help: 'The same for maxSize' },
  'max-entry-size': { ...size, help: 'The same for maxEntrySize' },
  ttl: { ...duration, help: 'How long entries live; 0 is for ever' },
  tag: { value: 'TAG', multiple: true, help: 'A tag. May be repeated' },
  prefix: { value: 'TEXT', help: 'The keys that start with this' },
  number: { help: 'Keys are numbers, not strings' },
  parse: { help: 'VALUE is JSON, not a string' },
  limit: { ...count, help: 'The most keys to print' },
  all: { help: 'Every namespace' },
  replace: { help: "Clear the file's namespaces first" },
  interval: { ...duration, help: 'The time between samples. Default: 1s' },
  count: { ...count, help: 'Stop after this many samples' },
  json: { help: 'Print JSON' },
  help: { short: 'h', help: 'Print help' },
  version: { short: 'v', help: 'Print the version' },
} satisfies Record<string, Flag>

export type FlagName = keyof typeof FLAGS

type ValueOf<F> = F extends { parse: unknown }
  ? number
  : F extends { multiple: true }
    ? string[]
    : F extends { value: string }
      ? string
      : boolean

export type Flags = { [Name in FlagName]?: ValueOf<(typeof FLAGS)[Name]> }

export const OWNER_FLAGS: FlagName[] = ['name', 'pid', 'timeout']
export const COMMON_FLAGS: FlagName[] = ['json', 'help']

export interface Command {
  readonly summary: string
  /** The positional arguments as the help shows them, such as `KEY`, `[FILE]` and `[KEY...]`. */
  readonly operands: string[]
  readonly flags: FlagName[]
  /** Says what to type in place of operands beyond the last. */
  adviseOnExtra?(extra: string[]): string | undefined
  run(args: string[], flags: Flags): Promise<void>
}
