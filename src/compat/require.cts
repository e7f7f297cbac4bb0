// For `require`, which must return the class itself.
import LRUCacheForClustersAsPromised from './index.js'

export = LRUCacheForClustersAsPromised
