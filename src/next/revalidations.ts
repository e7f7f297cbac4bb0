/**
 * The revalidations of all instances. Nothing is deleted when a tag is revalidated. Each entry has the
 * time at which its render began, and each read compares that with the marks of its tags, so a render
 * that ends after a revalidation cannot undo it.
 *
 * The invariant is that every revalidation is in the journal's log, or in the owner's buckets, or no later
 * than the journal's stamp. A bucket that is missing has been lost, and comes back with the stamp as its floor.
 */
import type { StrictCache } from '../adapters/source.js'
import { messageOf } from '../common/errors.js'
import type { Journal } from './journal.js'
import {
  type Bucket,
  BUCKET_KEYS,
  bucketKeyOf,
  type Buckets,
  bucketsOf,
  emptyBucket,
  type Freshness,
  freshnessOf,
  idOf,
  type Mark,
  marksFor,
  mergeAll,
  mergeBuckets,
} from './marks.js'
import { warnOf, warnOfFailure } from './warnings.js'

/** Milliseconds after which a reader delivers a logged revalidation, because its writer may have died. */
const ABANDONED_AFTER = 1000

export class Revalidations {
  readonly #cache: StrictCache<Bucket>
  readonly #journal: Journal | undefined
  /** The log's files that this process failed to deliver. Its next file replaces them, which bounds the log. */
  readonly #undelivered = new Map<string, Buckets>()
  #restoring: Promise<unknown> | undefined
  #isAdopting = false

  constructor(cache: StrictCache<Bucket>, journal: Journal | undefined) {
    this.#cache = cache
    this.#journal = journal
  }

  /** Rejects if the owner is needed and does not answer. */
  async freshness(began: number, tags: readonly string[]): Promise<Freshness> {
    // The log is read first. Otherwise: the reader sees the old bucket, the writer updates it and
    // removes its file, and the reader sees an empty log.
    const logged = this.#readLog()
    const ids = tags.map(idOf)
    const buckets = await this.#read(ids.map(bucketKeyOf))
    const marks = ids.flatMap((id, i) => [
      ...marksFor(id, buckets[i]),
      ...logged.flatMap((pending) => marksFor(id, pending[bucketKeyOf(id)])),
    ])
    return freshnessOf(began, marks, Date.now())
  }

  /** Rejects only if neither the log nor the owner has taken the revalidation. */
  async record(tags: readonly string[], mark: Mark): Promise<void> {
    if (tags.length === 0) return
    const buckets = mergeAll([...bucketsOf(tags, mark), ...this.#undelivered.values()], Date.now())
    const file = this.#journal?.append(buckets)
    if (file) this.#forget([...this.#undelivered.keys()])
    try {
      await this.#deliver(buckets)
      if (file) this.#forget([file])
    } catch (error) {
      if (!file) throw error
      this.#undelivered.set(file, buckets)
      warnOf(
        'delivery',
        `A revalidation is kept on disk until the owner answers: ${messageOf(error)}`,
      )
    }
  }

  #readLog(): Buckets[] {
    const pending = this.#journal?.pending() ?? []
    const abandoned = pending.filter(({ written }) => Date.now() - written > ABANDONED_AFTER)
    if (abandoned.length > 0 && !this.#isAdopting) {
      this.#isAdopting = true
      const all = abandoned.map(({ buckets }) => buckets)
      void this.#deliver(mergeAll(all, Date.now()))
        .then(() => this.#forget(abandoned.map(({ file }) => file)), warnOfFailure)
        .finally(() => (this.#isAdopting = false))
    }
    return pending.map(({ buckets }) => buckets)
  }

  #forget(files: readonly string[]): void {
    for (const file of files) {
      this.#undelivered.delete(file)
      this.#journal?.remove(file)
    }
  }

  async #deliver(buckets: Buckets): Promise<void> {
    try {
      // Missing buckets are made before the stamp moves, so that one tag does not expire all pages.
      await this.#read(Object.keys(buckets))
    } finally {
      this.#journal?.stamp()
    }
    const updates = Object.entries(buckets).map(([key, bucket]) =>
      this.#cache.update(key, (old) =>
        mergeBuckets(old ?? this.#replacement(), bucket, Date.now()),
      ),
    )
    await Promise.all(updates)
  }

  async #read(keys: readonly string[]): Promise<Bucket[]> {
    const read = (): Promise<(Bucket | undefined)[]> => this.#cache.getMany(keys)
    let buckets = await read()
    if (buckets.includes(undefined)) {
      await (this.#restoring ??= this.#restore().finally(() => (this.#restoring = undefined)))
      buckets = await read()
    }
    // An owner that is short of memory may evict a bucket as soon as it is made.
    return buckets.map((bucket) => bucket ?? this.#replacement())
  }

  /** Makes all missing buckets at once. One that was made later would get a later stamp as its floor. */
  #restore(): Promise<unknown> {
    const bucket = this.#replacement()
    return Promise.all(BUCKET_KEYS.map((key) => this.#cache.setIfAbsent(key, bucket)))
  }

  #replacement(): Bucket {
    return emptyBucket(this.#journal?.lastRevalidation())
  }
}
