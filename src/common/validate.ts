/** Checks an options object against a schema, with errors that name the option. */
import { CacheError, show } from './errors.js'
import { adviseOnOption, adviseOnShape } from './habits.js'
import { MAX_KEY_LENGTH, MAX_NAME_LENGTH, MAX_TAGS } from './limits.js'
import { parseCount, parseDuration, parseSize } from './units.js'

/** Returns undefined for a valid value, and otherwise a description of what the value must be. */
export type Rule = (value: unknown) => string | undefined
export type Schema<T> = { readonly [Name in keyof T]-?: Rule }

const MAX_UNKNOWN_NAMED = 5

export const rule =
  (expected: string, test: (value: unknown) => boolean): Rule =>
  (value) =>
    test(value) ? undefined : expected

export const oneOf = (...choices: string[]): Rule =>
  rule(`one of ${choices.map(show).join(', ')}`, (value) => choices.includes(value as string))

export const isRecord = (value: unknown): value is Record<string, unknown> =>
  typeof value === 'object' && value !== null && !Array.isArray(value)

export const isName = (value: unknown): value is string =>
  typeof value === 'string' && value.length > 0 && value.length <= MAX_NAME_LENGTH

export const isKey = (value: unknown): value is string | number =>
  typeof value === 'string' ? value.length <= MAX_KEY_LENGTH : typeof value === 'number'

export const isCount = (value: unknown): value is number =>
  Number.isSafeInteger(value) && (value as number) >= 0

export const ANYTHING: Rule = () => undefined
export const FLAG = rule('true or false', (value) => typeof value === 'boolean')
export const FUNCTION = rule('a function', (value) => typeof value === 'function')
export const OBJECT = rule('an object', isRecord)
export const FINITE = rule('a finite number', Number.isFinite)
export const NAME = rule(`a string of 1 to ${MAX_NAME_LENGTH} characters`, isName)
export const SIZE = rule('a whole number above 0', (value) => isCount(value) && value > 0)
export const BOUND = rule(
  'a whole number of 0 or more, or Infinity',
  (value) => isCount(value) || value === Infinity,
)
export const DURATION = rule(
  'a number of milliseconds, 0 or more',
  (value) => typeof value === 'number' && value >= 0,
)
export const WAIT = rule(
  'a number of milliseconds above 0',
  (value) => typeof value === 'number' && value > 0,
)
export const TAGS = rule(
  `an array of at most ${MAX_TAGS} strings of 1 to ${MAX_NAME_LENGTH} characters`,
  (value) => Array.isArray(value) && value.length <= MAX_TAGS && Array.from(value).every(isName),
)

/** Throws unless `options` is an object of known options. An undefined option counts as omitted. */
export function checkOptions<T>(
  options: unknown,
  schema: Schema<T>,
  prefix = '',
): asserts options is T {
  if (!isRecord(options)) {
    const advice = adviseOnShape(options, Object.keys(schema))
    const example = 'ttl' in schema ? ', such as { ttl: 1000 }' : ''
    const problem = `Options must be an object${example}; got ${show(options)}.`
    throw invalidOption(advice ? `${problem} ${advice}` : problem)
  }
  for (const name in options) {
    const value = options[name]
    if (value === undefined) continue
    if (!Object.hasOwn(schema, name)) throw unknownOptions(options, Object.keys(schema), prefix)
    checkOption(prefix + name, value, schema[name as keyof T])
  }
}

export function checkOption(name: string, value: unknown, check: Rule): void {
  const expected = check(value)
  if (expected) throw invalidOption(`Option ${mismatch(name, value, check, expected)}`)
}

export function checkArgument(name: string, value: unknown, check: Rule): void {
  const expected = check(value)
  if (!expected) return
  const message = `Argument ${mismatch(name, value, check, expected)}`
  throw new CacheError('ERR_CACHE_INVALID_ARGUMENT', message)
}

export function invalidOption(message: string): CacheError {
  return new CacheError('ERR_CACHE_INVALID_OPTION', message)
}

function mismatch(name: string, value: unknown, check: Rule, expected: string): string {
  const problem = `${name} must be ${expected}; got ${show(value)}.`
  const meant = typeof value === 'string' ? fromText(name, value, check) : undefined
  return meant === undefined || check(meant) ? problem : `${problem} Use ${show(meant)}.`
}

/** What text such as `'5m'`, `'64mb'` or an environment variable's `'true'` stands for under a rule. */
function fromText(name: string, text: string, check: Rule): unknown {
  if (check === DURATION || check === WAIT) return parseDuration(text)
  if (check === BOUND || check === SIZE) return (/size$/i.test(name) ? parseSize : parseCount)(text)
  if (check === FLAG && (text === 'true' || text === 'false')) return text === 'true'
  return check === TAGS ? [text] : undefined
}

/** Names every unknown option at once, because options copied from another cache come in groups. */
function unknownOptions(
  options: Record<string, unknown>,
  known: string[],
  prefix: string,
): CacheError {
  const sentences: string[] = []
  let needsList = false
  for (const name in options) {
    if (options[name] === undefined || known.includes(name)) continue
    if (sentences.length === MAX_UNKNOWN_NAMED) break
    const advice = adviseOnOption(name, options[name], known)
    sentences.push(`Unknown option ${show(prefix + name)}.${advice ? ` ${advice}` : ''}`)
    needsList ||= !advice
  }
  if (needsList) sentences.push(`The options here are: ${known.join(', ')}.`)
  return invalidOption(sentences.join(' '))
}

/** Like `checkOptions`, for options that may be left out. Returns them. */
export function checked<T>(options: unknown, schema: Schema<T>): T | undefined {
  if (options !== undefined) checkOptions(options, schema)
  return options
}

/**
 * Copies options that are used after the call returns, because the caller may change or reuse its
 * object. Inherited options count, as they do in `checkOptions`.
 */
export function copyOptions<T extends object>(options: T): T {
  const copy = {} as T & { tags?: readonly string[] }
  for (const name in options) (copy as T)[name] = options[name]
  if (copy.tags) copy.tags = [...copy.tags]
  return copy
}
