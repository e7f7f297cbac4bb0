/** Prometheus metrics. They are the owner's own counts, so any one process reports for all. */
import { types } from 'node:util'
import { isUnanswered } from '../common/errors.js'
import { charged, checkRoom, Cost } from '../common/pending.js'
import { checkArgument, rule } from '../common/validate.js'
import type { NamespaceOverview, OwnerOverview } from '../protocol/messages.js'
import { openClient } from '../wiring/connect.js'
import { checkCacheOptions, clientOf } from '../worker/internal.js'
import { ADAPTER_TIMEOUT, type CacheSource, isCache, keepSource } from './source.js'

/** The `Content-Type` header with which to serve the result of `metricsText()`. */
export const METRICS_CONTENT_TYPE = 'text/plain; version=0.0.4; charset=utf-8'

/** The part of a prom-client `Registry` that `registerMetrics()` uses. */
export interface MetricsRegistry {
  /** Adds a metric to the registry. */
  registerMetric(metric: never): unknown
  /** Removes the metric with this name. */
  removeSingleMetric(name: string): unknown
}

interface Sample {
  labels: { namespace?: string }
  value: number
}

interface Family {
  readonly name: string
  readonly type: 'counter' | 'gauge'
  readonly help: string
  /** The overview is undefined if the owner did not answer. */
  samples(overview: OwnerOverview | undefined): Sample[]
}

const family = (name: string, help: string, samples: Family['samples']): Family => ({
  name: `hivecache_${name}`,
  type: name.endsWith('_total') ? 'counter' : 'gauge',
  help,
  samples,
})

const ofOwner = (name: string, help: string, read: (owner: OwnerOverview) => number): Family =>
  family(name, help, (owner) => (owner ? [{ labels: {}, value: read(owner) }] : []))

/**
 * A metric with one sample for each namespace. Infinity, which means an unset bound, gives no sample.
 */
const ofNamespaces = (
  name: string,
  help: string,
  read: (namespace: NamespaceOverview) => number,
): Family =>
  family(name, help, (owner) =>
    (owner?.namespaces ?? [])
      .map((namespace) => ({ labels: { namespace: namespace.name }, value: read(namespace) }))
      .filter(({ value }) => value < Infinity),
  )

// prettier-ignore
const FAMILIES = [
  family('up', 'Whether the owner answered.', (owner) => [{ labels: {}, value: owner ? 1 : 0 }]),
  ofOwner('owner_uptime_seconds', 'Time since the owner started.', (owner) => owner.uptime / 1000),
  ofOwner('owner_resident_bytes', "Resident memory of the owner's process.", (owner) => owner.rss),
  ofNamespaces('operations_total', 'Operations, near hits among them.', (n) => n.operations),
  ofNamespaces('hits_total', 'Reads that returned a value.', (n) => n.hits),
  ofNamespaces('misses_total', 'Reads that returned none.', (n) => n.misses),
  ofNamespaces('sets_total', 'Values stored.', (n) => n.sets),
  ofNamespaces('deletes_total', 'Entries deleted.', (n) => n.deletes),
  ofNamespaces('evictions_total', 'Entries evicted to make room.', (n) => n.evictions),
  ofNamespaces('expirations_total', 'Entries dropped after their TTL.', (n) => n.expirations),
  ofNamespaces('entries', 'Entries held.', (n) => n.size),
  ofNamespaces('max_entries', 'The setting max.', (n) => n.settings.max || Infinity),
  ofNamespaces('size', 'What maxSize bounds: bytes, unless entries are given sizes.', (n) => n.calculatedSize),
  ofNamespaces('max_size', 'The setting maxSize.', (n) => n.settings.maxSize || Infinity),
  ofNamespaces('clients', 'Processes and threads that have the namespace open.', (n) => n.clients),
]

/** Resolves to undefined if the owner does not answer, so that the scrape reports `hivecache_up 0`. */
async function overviewOf(source: CacheSource): Promise<OwnerOverview | undefined> {
  if (!isCache(source)) checkCacheOptions(source)
  // Use a namespace that nobody else uses, so that a scrape neither creates a real namespace nor counts
  // as its client.
  const client = isCache(source)
    ? clientOf(source)
    : openClient({ ...(source as object), namespace: '\0' })
  try {
    return await client.rejecting(Infinity, ADAPTER_TIMEOUT).callOrThrow('overview', [])
  } catch (error) {
    if (isUnanswered(error)) return undefined
    throw error
  } finally {
    if (!isCache(source)) await client.close()
  }
}

const escaped = (label: string): string => label.replace(/[\\"]/g, '\\$&').replaceAll('\n', '\\n')

/**
 * Resolves to the metrics of all an owner's namespaces, in Prometheus's text format. `source` chooses
 * the owner: it is a `SharedCache`, or the options for one (default: `{}`). If the owner does not
 * answer, the only sample is `hivecache_up 0`.
 *
 * @example
 * app.get('/metrics', async (req, res) => {
 *   res.type(METRICS_CONTENT_TYPE).send(await metricsText(cache))
 * })
 */
export async function metricsText(source: CacheSource = {}): Promise<string> {
  checkRoom()
  const overview = await charged(2 * Cost.load, () => overviewOf(source))
  const lines = FAMILIES.flatMap((family) => [
    `# HELP ${family.name} ${family.help}`,
    `# TYPE ${family.name} ${family.type}`,
    ...family
      .samples(overview)
      .map(({ labels: { namespace }, value }) =>
        namespace === undefined
          ? `${family.name} ${value}`
          : `${family.name}{namespace="${escaped(namespace)}"} ${value}`,
      ),
  ])
  return `${lines.join('\n')}\n`
}

const REGISTRY = rule(
  'a prom-client Registry',
  (given) => typeof (given as MetricsRegistry | null)?.registerMetric === 'function',
)

/** Before version 13, prom-client does not await a metric, and so would fail at every scrape. */
const AWAITS_METRICS = rule(
  'a Registry of prom-client 13 or later (run `npm install prom-client@latest`)',
  (given) => {
    const print = (given as { getMetricAsPrometheusString?: unknown }).getMetricAsPrometheusString
    return print === undefined || types.isAsyncFunction(print)
  },
)

/**
 * Adds the metrics of {@link metricsText} to a prom-client registry. Returns a function that removes
 * them.
 *
 * @example
 * import { register } from 'prom-client'
 * const remove = registerMetrics(register, cache)
 */
export function registerMetrics(registry: MetricsRegistry, source: CacheSource = {}): () => void {
  checkArgument('registry', registry, REGISTRY)
  checkArgument('registry', registry, AWAITS_METRICS)
  if (!isCache(source)) checkCacheOptions(source)
  const own = keepSource(source)
  // A registry collects all its metrics at once, so they share one request to the owner.
  let asking: Promise<OwnerOverview | undefined> | undefined
  const overview = (): Promise<OwnerOverview | undefined> =>
    (asking ??= overviewOf(own).finally(() => (asking = undefined)))

  for (const family of FAMILIES) {
    const { name, help, type } = family
    // Every worker reports the same totals, so a cluster's aggregator must not add them up.
    const described = { name, help, type, aggregator: 'first' }
    const metric = {
      ...described,
      // An OpenMetrics registry renames a counter in place.
      get: async (): Promise<object> => ({
        ...described,
        name: metric.name,
        values: family.samples(await overview()),
      }),
      reset(): void {},
    }
    registry.registerMetric(metric as never)
  }
  return () => FAMILIES.forEach(({ name }) => registry.removeSingleMetric(name))
}
