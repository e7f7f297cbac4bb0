/** The warnings for values that are stored, but do not come back as they went in. */
import { show, warn } from '../../common/errors.js'

/** What the instances of a class lose, at the first place in a value where one was found. */
export interface Loss {
  className: string
  place: string
  /** The fields that are lost. Without any, it is the class that is lost. */
  fields?: PropertyKey[]
  /** Whether `classes` has a class of this name, which for a lost class must be another one. */
  isListed: boolean
}

/** Classes are told apart by name, so that one that is made afresh for each value warns only once. */
const warned = new Set<string>()

export const hasWarnedOf = (className: string): boolean => warned.has(className)

export function warnOfLoss(loss: Loss): void {
  if (warned.has(loss.className)) return
  warned.add(loss.className)
  warn('HIVECACHE_VALUE_CHANGED', loss.fields ? lostFields(loss, loss.fields) : lostClass(loss))
}

export function warnOfUnlisted(className: string): void {
  const mark = `reading ${className}`
  if (warned.has(mark)) return
  warned.add(mark)
  warn(
    'HIVECACHE_VALUE_CHANGED',
    `A value holds an instance of ${className}, which this cache reads as a plain object. ` +
      `Add ${className} to the option classes of every cache on the namespace.`,
  )
}

const withEncoding = (className: string): string =>
  `classes: [{ type: ${className}, encode: (instance) => data, decode: (data) => instance }]`

function lostClass({ className, place, isListed }: Loss): string {
  const fact =
    `An instance of ${className} (at ${place}) comes back from the cache without its class, ` +
    'and without any data that is not in its own enumerable fields. '
  if (className === 'Object' || className === '(anonymous)') {
    return `${fact}Store plain data, or give the cache the option classes, with a name for this one.`
  }
  if (isListed) {
    return `${fact}The option classes has another class of that name: is its module loaded twice?`
  }
  return (
    `${fact}Store plain data, or give the cache the option classes: [${className}]. ` +
    `If it has private state, write ${withEncoding(className)}.`
  )
}

function lostFields({ className, place, isListed }: Loss, fields: PropertyKey[]): string {
  const names = fields.slice(0, 5).map(show).join(', ') + (fields.length > 5 ? ', …' : '')
  const fact = `The ${className} at ${place} comes back from the cache without its fields ${names}. `
  if (className === 'Object' || className === 'Array') {
    return `${fact}Only enumerable fields with string names are stored, so move the data to such fields.`
  }
  if (className === 'Date' || className === 'Buffer') return `${fact}Store them beside it.`
  const cure = isListed ? withEncoding(className) : `classes: [${className}]`
  return `${fact}Store plain data, or give the cache the option ${cure}.`
}
