/** What a user may give as a layer, and the driver for each kind. */
import { types } from 'node:util'
import { checkOptions, invalidOption } from '../../common/validate.js'
import type { ClassList } from '../../values/classes.js'
import { clientOf } from '../../worker/internal.js'
import { LAYER_SCHEMA, type LayerOptions } from '../options.js'
import { type Driver, DRIVER_FACTORY, type DriverFactory } from './driver.js'
import { isLru, lruLayer, mapLayer } from './in-memory.js'
import { InProcessDriver } from './in-process-driver.js'
import { SharedDriver } from './shared-driver.js'

const factoryOf = (source: object): DriverFactory | undefined =>
  (source as { [DRIVER_FACTORY]?: DriverFactory })[DRIVER_FACTORY]

function isSource(source: unknown): source is object {
  if (typeof source !== 'object' || source === null) return false
  const { get, getMany } = source as Record<string, unknown>
  return DRIVER_FACTORY in source || typeof get === 'function' || typeof getMany === 'function'
}

export function parseLayer(given: unknown, index: number): [source: object, options: LayerOptions] {
  const { layer: source, ...around } = isSource(given)
    ? { layer: given }
    : { ...(given as { layer: unknown }) }
  if (!isSource(source)) {
    // The message omits the value, because a misplaced Redis client may contain a password.
    throw invalidOption(
      `Layer ${index} must be a SharedCache, a redisLayer(), or an object with get or getMany.`,
    )
  }
  if ('sendCommand' in source)
    throw invalidOption(`Layer ${index} is a Redis client. Give it as redisLayer({ client }).`)
  const isUsers = !clientOf(source) && !isLru(source) && !types.isMap(source)
  const own = factoryOf(source)?.options ?? (isUsers ? optionsOn(source) : {})
  const options = { ...own, ...around }
  checkOptions<LayerOptions>(options, LAYER_SCHEMA, `layers[${index}].`)
  return [source, options]
}

/**
 * Reads the layer options from a user's own layer. Invalid ones are ignored, because the object may
 * have a `name` or a `timeout` that means something else.
 */
function optionsOn(layer: object): LayerOptions {
  const options = Object.entries(LAYER_SCHEMA).flatMap(([name, problemWith]) => {
    const value: unknown = Reflect.get(layer, name)
    if (problemWith(value)) return []
    return [[name, typeof value === 'function' ? value.bind(layer) : value] as [string, unknown]]
  })
  return Object.fromEntries(options)
}

/** The `classes` of the first `SharedCache` layer that has any, so that users list them only once. */
export const classesOf = (layers: readonly unknown[]): ClassList | undefined =>
  layers
    .map((given, index) => clientOf(parseLayer(given, index)[0])?.options.classes)
    .find((classes) => classes !== undefined)

export function driverOf(source: object, timeout: number, classes: ClassList | undefined): Driver {
  const factory = factoryOf(source)
  if (factory) return factory.open(classes)
  if (clientOf(source)) return new SharedDriver(clientOf(source), timeout)
  if (isLru(source)) return new InProcessDriver('lru-cache', source, lruLayer(source), timeout)
  if (types.isMap(source))
    return new InProcessDriver('map', source, mapLayer(source as never), timeout)
  return new InProcessDriver('custom', source, source, timeout)
}
