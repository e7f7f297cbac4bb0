/**
 * What is known of past revalidations, as plain data. Each tag hashes to one of a fixed number of buckets,
 * and a full bucket folds its oldest marks into its floor, which applies to all of the bucket's tags. So
 * the records are bounded, and dropping one can cost a render but cannot bring old data back.
 *
 * Times are `Date.now()`, which all the processes of a machine share.
 */
import { digest } from '../common/digest.js'

export interface Mark {
  /** What began no later than this must not be served. */
  readonly expired: number
  /** What began no later than this may be served until `deadline`, while it is rendered again. */
  readonly stale: number
  readonly deadline: number
}

export interface Bucket {
  readonly floor: Mark
  /** By the tag's id. */
  readonly marks: Readonly<Record<string, Mark>>
}

/** Buckets by their key. */
export type Buckets = Readonly<Record<string, Bucket>>
export type Freshness = 'fresh' | 'stale' | 'expired'

export const BUCKET_KEYS = Array.from({ length: 256 }, (_, i) => i.toString(16).padStart(2, '0'))
const MARKS_IN_BUCKET = 64
/** Not `Infinity`, which JSON lacks. */
const NEVER = Number.MAX_SAFE_INTEGER

/** An id has a fixed size, however long its tag is. */
export const idOf = (tag: string): string => digest(tag, 20)
export const bucketKeyOf = (id: string): string => id.slice(0, 2)

export const expiredAt = (time: number): Mark => ({ expired: time, stale: 0, deadline: NEVER })
export const emptyBucket = (floor = 0): Bucket => ({ floor: expiredAt(floor), marks: {} })

/** Next gives no durations for "expire at once", and otherwise the seconds for which stale data may be served. */
export function markOf(durations: { expire?: number } | undefined, now: number): Mark {
  if (!durations) return expiredAt(now)
  const deadline = Math.min(now + (durations.expire ?? Infinity) * 1000, NEVER)
  return { expired: 0, stale: now, deadline }
}

const settled = (mark: Mark, now: number): Mark =>
  mark.deadline <= now ? expiredAt(Math.max(mark.expired, mark.stale)) : mark

/** The result is at least as strict as each of the two, so marks may be merged in any order, and twice. */
function mergeMarks(first: Mark, second: Mark, now: number): Mark {
  const [a, b] = [settled(first, now), settled(second, now)]
  return {
    expired: Math.max(a.expired, b.expired),
    stale: Math.max(a.stale, b.stale),
    deadline: Math.min(a.deadline, b.deadline),
  }
}

export function mergeBuckets(a: Bucket, b: Bucket, now: number): Bucket {
  const marks = new Map(Object.entries(a.marks))
  for (const [id, mark] of Object.entries(b.marks)) {
    marks.set(id, mergeMarks(marks.get(id) ?? mark, mark, now))
  }
  const timeOf = (mark: Mark): number => Math.max(mark.expired, mark.stale)
  const kept = [...marks].sort(([, x], [, y]) => timeOf(y) - timeOf(x))
  const floor = kept
    .splice(MARKS_IN_BUCKET)
    .reduce((floor, [, mark]) => mergeMarks(floor, mark, now), mergeMarks(a.floor, b.floor, now))
  return { floor, marks: Object.fromEntries(kept) }
}

export function mergeAll(all: readonly Buckets[], now: number): Buckets {
  const merged: Record<string, Bucket> = {}
  for (const [key, bucket] of all.flatMap((buckets) => Object.entries(buckets))) {
    merged[key] = mergeBuckets(merged[key] ?? emptyBucket(), bucket, now)
  }
  return merged
}

/** One revalidation, in the form in which it is merged into the records. */
export function bucketsOf(tags: readonly string[], mark: Mark): Buckets[] {
  return tags.map(idOf).map((id) => ({
    [bucketKeyOf(id)]: { ...emptyBucket(), marks: { [id]: mark } },
  }))
}

/** The marks that apply to a tag. */
export function marksFor(id: string, bucket: Bucket | undefined): Mark[] {
  if (!bucket) return []
  return id in bucket.marks ? [bucket.floor, bucket.marks[id]] : [bucket.floor]
}

/** A tie counts against the entry, because either may have come first within the millisecond. */
export function freshnessOf(began: number, marks: readonly Mark[], now: number): Freshness {
  // The clock has been set back, so a revalidation since then would seem older than the entry.
  if (began > now + 1) return 'expired'
  if (marks.some((mark) => began <= settled(mark, now).expired)) return 'expired'
  return marks.some((mark) => began <= mark.stale) ? 'stale' : 'fresh'
}
