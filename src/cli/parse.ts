/** Parses a command line, and says what to type where it is wrong. */
import { parseArgs, type ParseArgsConfig } from 'node:util'
import { codeOf, messageOf } from '../common/errors.js'
import { nearMatch } from '../common/near-match.js'
import { formatExactDuration } from '../common/units.js'
import { sentences, shellWord } from './advice.js'
import {
  type Command,
  COMMON_FLAGS,
  Failure,
  type Flag,
  type FlagName,
  FLAGS,
  type Flags,
} from './command.js'

export interface CommandLine {
  name: string | undefined
  args: string[]
  flags: Flags
  /** Remarks on what is valid, but may not mean what the user thinks. */
  hints: string[]
}

type Commands = Map<string, Command>

const EXAMPLES = {
  COUNT: '1000 or 10k',
  PID: '4121',
  TIME: '500ms, 30s, 10m or 1h30m',
  SIZE: '64kb or 512mb',
}

/** The words that redis-cli and other tools have for our commands. */
const COMMAND_SYNONYMS = {
  del: ['delete', 'remove', 'rm', 'unlink'],
  set: ['put', 'setex'],
  keys: ['scan'],
  list: ['ls', 'ps'],
  clear: ['flush', 'flushdb', 'reset'],
  'clear --all': ['flushall'],
  status: ['stats', 'info', 'namespaces'],
  top: ['monitor', 'watch'],
  dump: ['export', 'save'],
  load: ['import', 'restore'],
  serve: ['start'],
  stop: ['shutdown', 'kill'],
  '--version': ['version'],
}

const FLAG_SYNONYMS = {
  ttl: ['ex', 'px', 'expire', 'max-age'],
  prefix: ['pattern', 'match'],
  namespace: ['ns', 'db'],
  limit: ['count', 'max'],
}

const OPTIONS: ParseArgsConfig['options'] = Object.fromEntries(
  Object.entries(FLAGS).map(([name, { short, value, multiple }]: [string, Flag]) => [
    name,
    { type: value ? 'string' : 'boolean', multiple: multiple ?? false, ...(short && { short }) },
  ]),
)

export function parseCommandLine(argv: string[], commands: Commands): CommandLine {
  const { values, positionals } = split(argv, commands)
  if (positionals[0] === 'help') values.help = positionals.shift() !== undefined
  const [name, ...args] = positionals as [string | undefined, ...string[]]
  const line: CommandLine = { name, args, flags: values, hints: [] }
  if (name === undefined) return line
  const command = commands.get(name)
  if (!command) throw unknownCommand(name, commands)
  if (values.help || values.version) return line

  for (const [flag, given] of Object.entries(values) as Array<[FlagName, string]>) {
    if (!flagsOf(command).includes(flag)) throw unknownFlag(`--${flag}`, name, command)
    const { parse, value }: Flag = FLAGS[flag]
    if (!parse) continue
    const parsed = (values[flag] = parse(given))
    if (parsed === undefined) {
      const example = EXAMPLES[value as keyof typeof EXAMPLES]
      throw new Failure('usage', `--${flag} takes a value such as ${example}, not "${given}".`)
    }
    // A TTL of 3600 is probably seconds, but a timeout of 5000 is not.
    const maySeemSeconds = parsed > 0 && (flag === 'ttl' || parsed < 1000)
    if (value === 'TIME' && !/[a-z]/i.test(given) && maySeemSeconds) {
      const meaning = formatExactDuration(parsed)
      line.hints.push(`--${flag} ${given} is ${meaning}. For seconds, write --${flag} ${parsed}s.`)
    }
  }

  // `-name app` is valid: it is `-n ame`, and an operand.
  const slip = argv.find((arg) => /^-n(ame|amespace|umber)$/.test(arg))
  const onSlip = slip && slip === `-n${line.flags.namespace}` && `Did you mean -${slip}?`
  checkOperands(name, command, args, onSlip)
  if (onSlip) line.hints.push(`${slip} is read as -n ${line.flags.namespace}. ${onSlip}`)
  return line
}

function checkOperands(
  name: string,
  command: Command,
  args: string[],
  advice?: string | false,
): void {
  const { operands, flags } = command
  const least = operands.filter((operand) => !operand.startsWith('[')).length
  const extra = operands.at(-1)?.includes('...') ? [] : args.slice(operands.length)
  if (args.length >= least && extra.length === 0) return
  if (extra.length > 0) advice ||= command.adviseOnExtra?.(extra)
  if (extra.length === 1) {
    const naming = (['namespace', 'name'] as const).filter((flag) => flags.includes(flag))
    const guesses = naming.map((flag) => `--${flag} ${shellWord(extra[0])}`)
    if (guesses.length > 0) advice ||= `Did you mean ${guesses.join(' or ')}?`
  }
  const usage = `Usage: hivecache ${[name, ...operands].join(' ')} [flags]`
  throw new Failure('usage', sentences(advice, usage))
}

const flagsOf = ({ flags }: Command): FlagName[] => [...flags, ...COMMON_FLAGS]

/** The word among `ours` that `typed` is a misspelling or a synonym of. */
function meantBy(
  typed: string,
  ours: string[],
  synonyms: Record<string, string[]>,
): string | undefined {
  const theirs = (word: string): string[] => synonyms[word] ?? []
  const match = nearMatch(
    typed,
    ours.flatMap((word) => [word, ...theirs(word)]),
  )
  return match && ours.find((word) => word === match || theirs(word).includes(match))
}

function unknownCommand(typed: string, commands: Commands): Failure {
  const names = [...commands.keys()]
  const ours = new Set([...names, 'help', ...Object.keys(COMMAND_SYNONYMS)])
  const meant = meantBy(typed, [...ours], COMMAND_SYNONYMS)
  const advice = meant ? `Did you mean ${meant}?` : `Use one of: ${names.join(', ')}.`
  return new Failure('usage', `There is no command "${typed}". ${advice}`)
}

function unknownFlag(typed: string, name?: string, command?: Command): Failure {
  const meant = meantBy(typed, command ? flagsOf(command) : Object.keys(FLAGS), FLAG_SYNONYMS)
  return new Failure(
    'usage',
    sentences(
      `${name ?? 'hivecache'} has no flag ${typed}.`,
      meant ? `Did you mean --${meant}?` : `See ${sentences('hivecache', name)} --help.`,
      !meant && !typed.startsWith('--') && 'Put -- before a key or a value that starts with -.',
    ),
  )
}

function split(
  args: string[],
  commands: Commands,
): { values: Record<string, unknown>; positionals: string[] } {
  try {
    return parseArgs({ args, options: OPTIONS, allowPositionals: true })
  } catch (error) {
    if (codeOf(error) !== 'ERR_PARSE_ARGS_UNKNOWN_OPTION') {
      throw new Failure('usage', messageOf(error).replaceAll('\n', ' '))
    }
  }
  // Node's error does not carry the flag, so parse again leniently to find it and the command.
  const { tokens, positionals } = parseArgs({ args, options: OPTIONS, strict: false, tokens: true })
  const unknown = tokens.find(
    (token) => token.kind === 'option' && !Object.hasOwn(FLAGS, token.name),
  )
  const name = positionals.find((word) => commands.has(word))
  throw unknownFlag(args[unknown!.index].split('=')[0], name, commands.get(name!))
}
