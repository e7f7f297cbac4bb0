/** What must hold for the records of all clients together. Each check yields what breaks it. */

function groupBy(records, field) {
  const groups = new Map()
  for (const record of records)
    if (!groups.get(record[field])?.push(record)) groups.set(record[field], [record])
  return groups
}

/** Returns a function: the earliest end of a write that started after a given time. */
function firstEndAfter(writes) {
  const sorted = writes.toSorted((a, b) => a.start - b.start)
  const ends = [...sorted.map(({ end }) => end), Infinity]
  for (let i = sorted.length - 1; i >= 0; i--) ends[i] = Math.min(ends[i], ends[i + 1])
  return (time) => {
    let [low, high] = [0, sorted.length]
    while (low < high) {
      const middle = (low + high) >> 1
      if (sorted[middle].start > time) high = middle
      else low = middle + 1
    }
    return ends[low]
  }
}

/** A set that got no answer may land at any later time. A loaded value is as old as its load's start. */
function* checkReads({ offer = [], load = [], write = [], read = [] }) {
  const origins = new Map([...offer, ...load].map((record) => [record.id, record]))
  const settledAt = new Map([
    ...load.map(({ id, start }) => [id, start]),
    ...write.map(({ id, end }) => [id, end]),
  ])
  const overwrittenAt = new Map(
    [...groupBy(write, 'key')].map(([key, own]) => [key, firstEndAfter(own)]),
  )
  for (const record of read) {
    const { key, id, start, end } = record
    if (origins.get(id)?.key !== key || origins.get(id).start > end) yield ['a wrong read', record]
    else if (overwrittenAt.get(key)?.(settledAt.get(id) ?? Infinity) < start)
      yield ['a stale read', record]
  }
}

function* checkCounts({ count = [] }) {
  for (const record of count) {
    if (record.step < 1) yield ['a lost increment', record]
    if (record.step > record.unconfirmed) yield ['a doubled increment', record]
  }
  for (const own of groupBy(count, 'owner').values()) {
    for (const same of groupBy(own, 'shared').values())
      if (same.length > 1) yield ['a lost increment', same]
  }
}

/** An owner certainly served from the end of its first answer to the start of its last. */
function* checkOwners({ count = [] }) {
  const spans = [...groupBy(count, 'owner')].map(([owner, own]) => ({
    owner,
    from: own.reduce((first, { end }) => Math.min(first, end), Infinity),
    to: own.reduce((last, { start }) => Math.max(last, start), 0),
  }))
  for (const [i, a] of spans.entries()) {
    for (const b of spans.slice(i + 1))
      if (a.from < b.to && b.from < a.to) yield ['two owners at once', [a, b]]
  }
}

/** Beyond one and a half times maxSize, the owner may have the tags, and segments that are partly used. */
const SLACK_BYTES = 3 * 2 ** 20

function* checkBounds({ usage = [] }) {
  for (const record of usage) {
    const { storeBytes, size, maxSize } = record
    if (size > maxSize || storeBytes > 1.5 * maxSize + SLACK_BYTES) yield ['a broken bound', record]
  }
}

export function violationsIn(records) {
  const byOp = Object.fromEntries(groupBy(records, 'op'))
  const errors = (byOp.error ?? []).map((record) => ['an unexpected error', record])
  const checks = [checkReads, checkCounts, checkOwners, checkBounds]
  return [...errors, ...checks.flatMap((check) => [...check(byOp)])]
}
