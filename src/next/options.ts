/** The options of `withHivecache`, and their way from the config to the handlers, which Next gives none. */
import { BOUND, checkOptions, FLAG, NAME, rule, type Schema, WAIT } from '../common/validate.js'

/** The options of {@link withHivecache}. They are written into the build, so all are plain data. */
export interface HivecacheOptions {
  /** The daemon to use. By default, instances find their owner as any `SharedCache` does. */
  name?: string
  /** Whether to start the daemon if none answers. The default is `true`. */
  autostart?: boolean
  /** The namespace of the entries, `'next'` by default. Apps that share an owner each need their own. */
  namespace?: string
  /** The most bytes that the entries take. The default is 256 MiB. */
  maxSize?: number
  /** Milliseconds of the owner's silence after which a page is rendered without it. The default is 1000. */
  timeout?: number
}

export const OPTIONS_VARIABLE = 'HIVECACHE_NEXT_OPTIONS'

const SCHEMA: Schema<HivecacheOptions> = {
  name: NAME,
  autostart: FLAG,
  namespace: NAME,
  maxSize: (value) => BOUND(value) ?? rule('finite', Number.isFinite)(value),
  timeout: WAIT,
}

export function checkNextOptions(options: unknown): asserts options is HivecacheOptions {
  checkOptions(options, SCHEMA)
}

/**
 * `next start` runs the config, which sets the variable. A standalone server does not run it, but puts
 * the config of its build into a variable of Next's.
 */
export function configuredOptions(): HivecacheOptions {
  const standalone = process.env.__NEXT_PRIVATE_STANDALONE_CONFIG ?? '{}'
  const { env } = JSON.parse(standalone) as { env?: Record<string, string | undefined> }
  const options: unknown = JSON.parse(
    process.env[OPTIONS_VARIABLE] ?? env?.[OPTIONS_VARIABLE] ?? '{}',
  )
  checkNextOptions(options)
  return options
}
