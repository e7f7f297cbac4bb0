import handlers = require('./handlers.cjs')

/** The handler for a kind in Next's `cacheHandlers`. Only Next calls it. */
const useCacheHandler: object = handlers.functionHandler

export = useCacheHandler
