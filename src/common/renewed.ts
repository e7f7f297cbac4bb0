const SMALL = 16

/**
 * Returns a fresh copy of a small Map, for one whose entries come and go all the time. Once a Map has
 * grown old, V8 allocates each of its next tables in the old generation. The dead tables then keep their
 * entries alive through every minor collection, with all that those refer to.
 */
export function renewed<K, V>(map: Map<K, V>): Map<K, V> {
  if (map.size === 0) return new Map()
  return map.size > SMALL ? map : new Map(map)
}
