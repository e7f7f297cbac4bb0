import handlers = require('./handlers.cjs')

/** The class for Next's `cacheHandler`. Only Next calls it. */
const CacheHandler: new (context: object) => object = handlers.PageHandler

export = CacheHandler
