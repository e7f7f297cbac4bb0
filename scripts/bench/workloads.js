const busy = { keys: 10_000, skew: 0.99, inFlight: 64, writes: 0.1 }
const many = { keys: 300_000, inFlight: 8 }

/**
 * `inFlight` is for each worker. `values` names a kind in traffic.js, and is a nested object by default.
 * `targets` are hivecache's throughput over that of the faster Redis set-up, and over LMDB's.
 */
export const WORKLOADS = {
  busy: { ...busy, targets: { redis: 3, lmdb: 1 } },
  'read-mostly': { ...busy, writes: 0.01, targets: { redis: 5, lmdb: 1 } },
  'read-only': { ...busy, writes: 0, targets: { redis: 7, lmdb: 1.5 } },
  serial: { ...busy, inFlight: 1, writes: 0.01, targets: { redis: 5, lmdb: 1 } },
  web: { ...many, skew: 0.8, writes: 0.05, targets: { redis: 4, lmdb: 1 } },
  cold: { ...many, skew: 0, inFlight: 1, writes: 0.01, targets: { redis: 12, lmdb: 1 } },
  misses: { ...busy, values: 'absent', inFlight: 1, writes: 0, targets: { redis: 20, lmdb: 1 } },
  pages: {
    keys: 5000,
    skew: 0.8,
    values: 'pages',
    inFlight: 8,
    writes: 0.01,
    targets: { redis: 5, lmdb: 1 },
  },
  crowd: { ...busy, workers: 8, targets: { redis: 2.5, lmdb: 1 } },
  writes: { ...busy, writes: 1, targets: { redis: 1.5, lmdb: 1 } },
}
