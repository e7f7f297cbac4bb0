/** Next's `cacheHandler`: pages, route handlers, `fetch` and `unstable_cache`. */
import type {
  Durations,
  Found,
  HandlerContext,
  ReadContext,
  Value,
  WriteContext,
} from './contract.js'
import { expiredAt, markOf } from './marks.js'
import { type Shared, shared } from './shared.js'
import { warnOfFailure } from './warnings.js'

interface Entry extends Found {
  /** A time before the render read any data. */
  readonly began: number
  readonly tags: string[]
}

/** `res.revalidate()` renders a page again and names no tag, so each page has a tag of its own for that. */
const ownTag = (key: string): string => `\0${key}`

function tagsOfPage(key: string, value: Value | null): string[] {
  const header = value?.headers?.['x-next-cache-tags']
  return [ownTag(key), ...(typeof header === 'string' ? header.split(',') : [])]
}

/** The interface has no flag for staleness, so the entry is made to look older than its lifetime. */
function asStale({ value, lastModified, cacheControl }: Found, context: ReadContext): Found {
  const olderThan = (seconds: number): number =>
    Math.min(lastModified, performance.timeOrigin + performance.now() - seconds * 1000 - 1)
  if (context.kind === 'FETCH') {
    return { value, lastModified: olderThan(context.revalidate || value?.revalidate || 0) }
  }
  return { value, lastModified: olderThan(1), cacheControl: { ...cacheControl, revalidate: 1 } }
}

/**
 * Next answers a miss of a page that the build did not find with the build's 404, and stores that. An entry
 * with this time makes it render the page.
 */
const MUST_RENDER: Found = { value: null, lastModified: -1 }

export class PageHandler {
  /** Next makes a handler as a request begins, and does not say when a render does. */
  readonly #began = Date.now()
  /** When a render fails, Next sets the value that it was given again. That value has not become any newer. */
  readonly #served = new WeakMap<Value, number>()
  readonly #context: HandlerContext
  readonly #shared: Shared

  constructor(context: HandlerContext) {
    this.#context = context
    this.#shared = shared(context)
  }

  async get(key: string, context: ReadContext): Promise<Found | null> {
    const { build, revalidations } = this.#shared
    let miss: Found | null = null
    try {
      if (build?.didNotFind(key, context)) miss = MUST_RENDER
      const entry = await this.#find(key, context)
      if (!entry) {
        const holds =
          miss && (await revalidations.freshness(build!.began, [ownTag(key)])) === 'fresh'
        return holds ? null : miss
      }
      const { began, tags, ...found } = entry
      // One fetch may be read under other tags than it was stored with, and only a read has its soft tags.
      const all = [...tags, ...(context.tags ?? []), ...(context.softTags ?? [])]
      const freshness = await revalidations.freshness(began, all)
      if (freshness === 'expired') return miss
      if (found.value) this.#served.set(found.value, began)
      return freshness === 'stale' ? asStale(found, context) : found
    } catch (error) {
      return warnOfFailure(error) ?? miss
    }
  }

  async set(key: string, value: Value | null, context: WriteContext): Promise<void> {
    const { entries, revalidations } = this.#shared
    const isData = value?.kind === 'FETCH'
    const earlier = value ? this.#served.get(value) : undefined
    const isOnDemand = this.#context._requestHeaders?.['x-prerender-revalidate'] !== undefined
    if (isOnDemand && !isData && earlier === undefined) {
      await revalidations.record([ownTag(key)], expiredAt(this.#began - 1))
    }
    const entry: Entry = {
      value,
      lastModified: Date.now(),
      cacheControl: context.cacheControl,
      // One handler stores all the images of a process, and no revalidation applies to an image.
      began: value?.kind === 'IMAGE' ? Date.now() : (earlier ?? this.#began),
      tags: isData ? (context.tags ?? []) : tagsOfPage(key, value),
    }
    await entries.set(this.#keyOf(key, value?.kind), entry).catch(warnOfFailure)
  }

  async revalidateTag(tags: string | string[], durations?: Durations): Promise<void> {
    await this.#shared.revalidations.record([tags].flat(), markOf(durations, Date.now()))
  }

  /** Next calls this between requests. Nothing is cached for one request alone. */
  resetRequestCache(): void {}

  /** Fetched data outlives a build, as it does in Next's own cache. */
  #keyOf(key: string, kind: string | undefined): string {
    return kind === 'FETCH' ? `data:${key}` : `page:${this.#shared.build?.id ?? ''}:${key}`
  }

  async #find(key: string, context: ReadContext): Promise<Entry | undefined> {
    const { entries, build } = this.#shared
    const storedAs = this.#keyOf(key, context.kind)
    const stored = (await entries.get(storedAs)) as Entry | undefined
    if (stored || !build || context.kind === 'FETCH' || context.kind === 'IMAGE') return stored
    const found = await build.prerendered(key, context, this.#context)
    if (!found) return undefined
    const entry = { ...found, began: build.began, tags: tagsOfPage(key, found.value) }
    await entries.setIfAbsent(storedAs, entry).catch(warnOfFailure)
    return entry
  }
}
