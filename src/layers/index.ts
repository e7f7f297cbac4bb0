export {
  LayeredCache,
  type LayeredStats,
  type LayerEvents,
  type LayerView,
} from './layered-cache.js'
export type {
  CallOptions,
  Compute,
  ComputeDetails,
  KeepFreshOptions,
  Layer,
  LayerCall,
  LayeredOptions,
  LayerOptions,
  LayerSource,
} from './options.js'
export type { LayerError, LayerStats } from './layer-state.js'
