/** Checks an options object against a schema, with errors that name the option. */
import { CacheError, show } from './errors.js'
import { MAX_KEY_LENGTH, MAX_NAME_LENGTH, MAX_TAGS } from './limits.js'

/** Returns undefined for a valid value, and otherwise a description of what the value must be. */
export type Rule = (value: unknown) => string | undefined
export type Schema<T> = { readonly [Name in keyof T]-?: Rule }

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

/** Option names from other caches, each with the name to suggest in its place. */
const RENAMED = new Map([
  ['maxAge', 'ttl'],
  ['stale', 'allowStale'],
  ['length', 'sizeCalculation'],
])

/** Throws unless `options` is an object of known options. An undefined option counts as omitted. */
export function checkOptions<T>(
  options: unknown,
  schema: Schema<T>,
  prefix = '',
): asserts options is T {
  if (!isRecord(options)) {
    const example = 'ttl' in schema ? ', such as { ttl: 1000 }' : ''
    throw invalidOption(`Options must be an object${example}; got ${show(options)}.`)
  }
  for (const name in options) {
    const value = options[name]
    if (value === undefined) continue
    if (!Object.hasOwn(schema, name)) throw unknownOption(prefix + name, Object.keys(schema))
    checkOption(prefix + name, value, schema[name as keyof T])
  }
}

export function checkOption(name: string, value: unknown, check: Rule): void {
  const expected = check(value)
  if (expected) throw invalidOption(`Option ${name} must be ${expected}; got ${show(value)}.`)
}

export function checkArgument(name: string, value: unknown, check: Rule): void {
  const expected = check(value)
  if (!expected) return
  const message = `Argument ${name} must be ${expected}; got ${show(value)}.`
  throw new CacheError('ERR_CACHE_INVALID_ARGUMENT', message)
}

export function invalidOption(message: string): CacheError {
  return new CacheError('ERR_CACHE_INVALID_OPTION', message)
}

function unknownOption(name: string, known: string[]): CacheError {
  const meant = known.find(
    (other) => other === RENAMED.get(name) || other.toLowerCase() === name.toLowerCase(),
  )
  const hint = meant ? `Use ${meant}.` : `The options here are: ${known.join(', ')}.`
  return invalidOption(`Unknown option ${show(name)}. ${hint}`)
}

/** Like `checkOptions`, for options that may be left out. Returns them. */
export function checked<T>(options: unknown, schema: Schema<T>): T | undefined {
  if (options !== undefined) checkOptions(options, schema)
  return options
}
