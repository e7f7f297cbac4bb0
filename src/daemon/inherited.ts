/**
 * What the daemon's program has in place of protocol/memory/load-koffi.cts, which looks among the package's
 * files. scripts/bundle.js makes the exchange.
 */
import type { Order } from './order.js'

declare const ORDER: Order
declare const require: (file: string) => unknown

let koffi: unknown
let problem: unknown = new Error('the process that started the daemon did not find it')

/** Loads koffi before it is needed, because a deploy may have removed its folder by then. */
export function preloadKoffi(): void {
  for (const file of ORDER.koffi) {
    try {
      koffi ??= require(file)
    } catch (error) {
      problem = error
    }
  }
}

export function loadKoffi(): unknown {
  if (!koffi) throw problem
  return koffi
}
