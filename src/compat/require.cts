// The CommonJS entry point, because `require` must return the class itself.
import LRUCacheForClustersAsPromised from './index.js'

export = LRUCacheForClustersAsPromised
