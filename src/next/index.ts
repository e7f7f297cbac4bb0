/** `hivecache/next`: one cache for all the instances of a self-hosted Next.js app. */
import { show } from '../common/errors.js'
import { invalidOption, isRecord } from '../common/validate.js'
import { handlerFile, nextVersion } from './installed.cjs'
import { checkNextOptions, type HivecacheOptions, OPTIONS_VARIABLE } from './options.js'

export type { HivecacheOptions }

interface Config {
  cacheHandler?: string
  cacheHandlers?: Record<string, string | undefined>
  serverExternalPackages?: string[]
  transpilePackages?: string[]
  env?: Record<string, string | undefined>
}

/**
 * Returns a Next.js config whose instances share their pages, fetched data, `"use cache"` results and
 * revalidations. `nextConfig` is an object, a promise of one, or a function that gives either. The result
 * has the same form, and keeps all of its settings.
 *
 * Throws if an option is bad or unknown, or if the config has a `cacheHandler` of its own.
 *
 * @example
 * ```ts
 * import { withHivecache } from 'hivecache/next'
 *
 * const nextConfig = withHivecache({ output: 'standalone' })
 * ```
 */
export function withHivecache<T extends object>(nextConfig: T, options: HivecacheOptions = {}): T {
  checkNextOptions(options)
  const encoded = JSON.stringify(options)
  const extend = (config: unknown): unknown => {
    if (typeof config === 'function') {
      return (...args: unknown[]) => extend((config as (...args: unknown[]) => unknown)(...args))
    }
    return config instanceof Promise ? config.then(extend) : withHandlers(config, encoded)
  }
  return extend(nextConfig) as T
}

function withHandlers(given: unknown, options: string): Config {
  if (!isRecord(given)) {
    throw invalidOption(`withHivecache takes a Next.js config or a function; got ${show(given)}.`)
  }
  const config: Config = given
  const cacheHandler = handlerFile('cache-handler')
  if (config.cacheHandler && config.cacheHandler !== cacheHandler) {
    const own = `The config has a cacheHandler of its own, ${show(config.cacheHandler)}`
    throw invalidOption(`${own}, and Next takes only one. Remove it, or withHivecache.`)
  }
  process.env[OPTIONS_VARIABLE] = options
  const env = { ...config.env, [OPTIONS_VARIABLE]: options }
  const result = { ...config, cacheHandler, env }
  // Next refuses a package that is in both lists.
  if (!config.transpilePackages?.includes('hivecache')) {
    const external = new Set(config.serverExternalPackages).add('hivecache')
    result.serverExternalPackages = [...external]
  }
  // Next 15 warns of this key, and its experimental forerunner has other methods.
  if ((nextVersion() ?? 16) >= 16) {
    const file = handlerFile('use-cache-handler')
    const own = config.cacheHandlers
    result.cacheHandlers = { ...own, default: own?.default ?? file, remote: own?.remote ?? file }
  }
  return result
}
