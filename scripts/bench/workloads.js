const busy = { keys: 10_000, skew: 0.99, inFlight: 64, writes: 0.1 }

/** `targets` are hivecache's throughput over that of 1.7.4, and of the faster Redis set-up. */
export const WORKLOADS = {
  'busy-no-near': { ...busy, options: { near: false }, targets: { '1.7.4': 5 } },
  busy: { ...busy, targets: { '1.7.4': 6, redis: 1.2 } },
  'read-mostly': { ...busy, writes: 0.01, targets: { '1.7.4': 10, redis: 2 } },
  'read-only': { ...busy, writes: 0, targets: { '1.7.4': 40, redis: 6 } },
  serial: { ...busy, inFlight: 1, writes: 0.01, targets: { '1.7.4': 7, redis: 1 } },
}
