/** An lru-cache and a Map as layers. */
import { hasPrefix } from '../../common/keys.js'
import type { Layer, LayerKey } from '../options.js'

interface Keyed {
  readonly size: number
  keys(): Iterable<LayerKey>
  delete(key: LayerKey): boolean
  clear(): void
}

interface Lru extends Keyed {
  readonly ttl: number
  get(key: LayerKey, options: object): unknown
  set(key: LayerKey, value: unknown, options: object): unknown
  getRemainingTTL(key: LayerKey): number
  purgeStale(): unknown
}

export const isLru = (source: object): source is Lru =>
  'purgeStale' in source && 'getRemainingTTL' in source

/** Read options. Either flag, if on, would let a copy outlive the entry that it was copied from. */
export const FRESH_ONLY = { allowStale: false, updateAgeOnGet: false }

function clear(source: Keyed, prefix: string | undefined): void {
  if (prefix === undefined) return source.clear()
  for (const key of keysUnder(source, prefix)) source.delete(key)
}

const sizeOf = (source: Keyed, prefix: string | undefined): number =>
  prefix === undefined ? source.size : keysUnder(source, prefix).length

const keysUnder = (source: Keyed, prefix: string): LayerKey[] =>
  [...source.keys()].filter((key) => hasPrefix(key, prefix))

export function lruLayer(lru: Lru): Layer {
  return {
    get ttl() {
      return lru.ttl
    },
    get: (key) => lru.get(key, { ...FRESH_ONLY }),
    getRemainingTTL: (key) => lru.getRemainingTTL(key),
    set(key, value, { ttl = 0 }) {
      lru.set(key, value, { ttl, noUpdateTTL: false })
      // lru-cache silently refuses a value that is too large, so check that the key is there.
      return lru.getRemainingTTL(key) > 0
    },
    delete: (key) => lru.delete(key),
    clear: ({ prefix }) => clear(lru, prefix),
    size: ({ prefix }) => sizeOf(lru, prefix),
  }
}

/** A Map contains only the bare values, so their deadlines are kept in a second Map. */
const deadlinesByMap = new WeakMap<object, Map<LayerKey, number>>()
const FIRST_SWEEP = 256

export function mapLayer(map: Map<LayerKey, unknown>): Layer {
  const deadlines = deadlinesByMap.get(map) ?? new Map<LayerKey, number>()
  deadlinesByMap.set(map, deadlines)
  const left = (key: LayerKey): number => (deadlines.get(key) ?? Infinity) - performance.now()
  const remove = (key: LayerKey): boolean => (deadlines.delete(key), map.delete(key))
  let sweepAt = FIRST_SWEEP

  /**
   * Removes expired keys, so that keys which nobody reads again do not pile up. It runs each time the
   * number of deadlines has doubled.
   */
  function sweep(): void {
    for (const key of deadlines.keys()) if (left(key) < 0 || !map.has(key)) remove(key)
    sweepAt = Math.max(2 * deadlines.size, FIRST_SWEEP)
  }

  return {
    get(key) {
      if (deadlines.has(key) && left(key) < 0) remove(key)
      return map.get(key)
    },
    getRemainingTTL: left,
    set(key, value, { ttl }) {
      map.set(key, value)
      if (ttl === undefined) deadlines.delete(key)
      else if (deadlines.set(key, performance.now() + ttl).size >= sweepAt) sweep()
    },
    delete: remove,
    clear({ prefix }) {
      clear(map, prefix)
      sweep()
    },
    size: ({ prefix }) => sizeOf(map, prefix),
  }
}
