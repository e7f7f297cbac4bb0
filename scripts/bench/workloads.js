const busy = { keys: 10_000, skew: 0.99, inFlight: 64, writes: 0.1 }
const many = { keys: 300_000, inFlight: 8 }
const large = { keys: 5000, skew: 0.8, inFlight: 8, writes: 0.01 }
const real = { skew: 0.9, inFlight: 8, writes: 0.02, targets: { redis: 2, lmdb: 1 } }

/**
 * `inFlight` is for each worker. `values` names a kind in traffic.js, and is a nested object by default.
 * `targets` are hivecache's throughput over that of the faster Redis set-up, and over LMDB's.
 */
export const WORKLOADS = {
  rows: { ...real, values: 'rows', keys: 100_000, writes: 0.05 },
  lists: { ...real, values: 'lists', keys: 5000 },
  documents: { ...real, values: 'documents', keys: 20_000 },
  html: { ...large, values: 'html', targets: { redis: 2, lmdb: 1.5 } },
  responses: { ...real, ...large, values: 'responses' },
  busy: { ...busy, targets: { lmdb: 1 } },
  'read-mostly': { ...busy, writes: 0.01, targets: { lmdb: 1.2 } },
  'read-only': { ...busy, writes: 0, targets: { lmdb: 2.5 } },
  serial: { ...busy, inFlight: 1, writes: 0.01, targets: { lmdb: 1.2 } },
  web: { ...many, skew: 0.8, writes: 0.05, targets: { lmdb: 1 } },
  cold: { ...many, skew: 0, inFlight: 1, writes: 0.01, targets: { lmdb: 1 } },
  misses: { ...busy, values: 'absent', inFlight: 1, writes: 0, targets: { lmdb: 1.5 } },
  pages: { ...large, values: 'pages', targets: { lmdb: 1.5 } },
  crowd: { ...busy, workers: 8, targets: { lmdb: 1 } },
  writes: { ...busy, writes: 1, targets: { lmdb: 1 } },
}
