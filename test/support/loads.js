/**
 * Starts a read-through of the key `k` in an actor's cache, with a loader that ends when the test says.
 * Resolves once the owner has the request.
 */
export async function startLoad(cache, { method = 'getOrSet', ...options } = {}) {
  const start = async (cache, s, method, options) => {
    const load = { calls: 0, started: s.gate(Symbol()), ending: s.gate(Symbol()) }
    load.result = cache[method](
      'k',
      () => (load.calls++, load.started.open(), load.ending),
      options,
    )
    load.result.catch(() => {})
    await cache.size()
    return (s.startedLoads ??= []).push(load) - 1
  }
  const index = await cache.use(start, method, options)
  const use = (task, ...args) =>
    cache.use(`(_, s, ...args) => (${task})(s.startedLoads[${index}], ...args)`, ...args)
  return {
    use,
    started: () => use((load) => load.started),
    calls: () => use((load) => load.calls),
    result: () => use((load) => load.result),
    error: () =>
      use((load) => load.result.catch((error) => ({ ...error, message: error.message }))),
    finish: (value) => use((load, value) => load.ending.open(value), value),
    fail: () =>
      use((load) =>
        load.ending.fail(Object.assign(new Error('gone'), { code: 'E_GONE', status: 404 })),
      ),
  }
}
