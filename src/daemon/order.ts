/** What passes between a daemon and the process that starts it, its starter. */
import { codeOf, messageOf } from '../common/errors.js'
import type { Address } from '../protocol/transport/address.js'

/** The options of `Daemon.start`, as far as JSON can carry them. */
export interface LaunchOptions {
  readonly name: string
  readonly [option: string]: unknown
}

/** What the starter tells the launcher and the daemon. It is the constant `ORDER` in their program. */
export interface Order {
  readonly address: Address
  readonly options: LaunchOptions
  /** The files from which koffi may load, best first. */
  readonly koffi: readonly string[]
}

/** The one line of JSON that the starter reads from their standard output. It is empty on success. */
export interface Report {
  readonly message?: string
  readonly code?: string
}

export function reportOf(error: unknown): Report {
  return { message: messageOf(error), code: codeOf(error) }
}
