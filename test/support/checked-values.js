/** Values that show whether they have come back whole. Each stands for a number, its id. */

/** Objects get near copies, and short strings do not. Ids that follow each other differ in size. */
export function valueFor(id, scale = 1) {
  const body = `${id};`.repeat((1 + (id % 3)) * scale)
  return id % 4 === 0 ? body : { id, body }
}

/** The value's id, or 'torn'. */
export function idOf(value, scale = 1) {
  if (value === undefined) return undefined
  const id = typeof value === 'string' ? parseInt(value) : value?.id
  const expected = valueFor(id, scale)
  return (value?.body ?? value) === (expected.body ?? expected) ? id : 'torn'
}

/** A cache that takes and gives ids, and stores their values. */
export function byIds(cache, scale) {
  const read = (promise) =>
    promise.then(
      (value) => idOf(value, scale),
      (error) => (error.code === 'ERR_CACHE_DECODE' ? 'torn' : Promise.reject(error)),
    )
  return {
    get: (key) => read(cache.get(key)),
    take: (key) => read(cache.take(key)),
    set: (key, id) => cache.set(key, valueFor(id, scale)),
    setIfAbsent: (key, id) => cache.setIfAbsent(key, valueFor(id, scale)),
    delete: (key) => cache.delete(key),
    clear: () => cache.clear(),
  }
}
