import type { Address } from '../protocol/transport/address.js'

/** Where an owner is. `pid` is this process's own for a thread whose main thread is the owner. */
export type Target =
  | { mode: 'local' }
  | { mode: 'cluster'; address: Address; pid: number }
  | { mode: 'daemon'; address: Address; name: string; autostart: boolean }
