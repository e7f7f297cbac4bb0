/**
 * What the layer needs from a client library.
 *
 * The layer sends its commands on connections of its own, also when the user gives a client. That
 * client may resend a command whose reply was lost (ioredis, node-redis's Sentinel client), queue one
 * for as long as Redis is away, reorder them (a pool) or read from a replica, and its options are not
 * ours to change. So the user's client is a source of settings, and its library supplies plain clients.
 */
import type { Passwords } from '../passwords.js'

export interface Address {
  readonly host: string
  readonly port: number
  /** The library's options for this server alone. An address that has them is not mapped. */
  readonly options?: object
}

/** A library's client for one socket. It never reconnects, resends, prefixes a key or converts a reply. */
export interface PlainClient {
  connect(): Promise<unknown>
  send(args: string[]): Promise<unknown>
  subscribe(channel: string, onMessage: (message: string) => void): Promise<unknown>
  /** Ends the socket, in whatever state it is. */
  destroy(): void
}

/** Creates a client that has not connected yet. The client calls `onLost` if its socket fails or ends. */
export type Dial = (onLost: (error: unknown) => void) => PlainClient | Promise<PlainClient>

interface Common {
  /** The client's `keyPrefix` option. */
  readonly keyPrefix?: string | Buffer
  readonly passwords: Passwords
}

export interface SingleSource extends Common {
  readonly kind: 'single'
  readonly dial: Dial
  /**
   * Resolves to the database that the user's client has moved to with `select()`, or to undefined if
   * it is in that of its options.
   */
  readonly selected?: () => Promise<number | undefined>
}

export interface SentinelSource extends Common {
  readonly kind: 'sentinel'
  /** The name under which the Sentinels monitor the primary. */
  readonly name: string
  readonly sentinels: readonly Address[]
  /** Whether the Sentinels that those know of may be asked too. */
  readonly discovers: boolean
  readonly sentinelAt: (address: Address) => Dial
  /** Takes an address as it is announced, and applies the user's address map. */
  readonly serverAt: (address: Address) => Dial
  readonly selected?: SingleSource['selected']
}

/** A Sentinel client that does not disclose its Sentinels, and so is itself asked for the primary. */
export interface FollowedSource extends Common {
  readonly kind: 'followed'
  readonly primary: () => Promise<Address>
  readonly serverAt: (address: Address) => Dial
  readonly selected?: undefined
}

export interface ClusterSource extends Common {
  readonly kind: 'cluster'
  /** The nodes to ask for the slots when no known node answers. */
  readonly seeds: () => Address[] | Promise<Address[]>
  /** Takes an address as it is announced, and applies the user's address map. */
  readonly serverAt: (address: Address) => Dial
}

export type Source = SingleSource | SentinelSource | FollowedSource | ClusterSource

/** A user's map from announced addresses to reachable ones. Both libraries take the same two forms. */
export type AddressMap =
  Record<string, Address | undefined> | ((announced: string) => Address | null | undefined)

export const nameOf = ({ host, port }: Address): string => `${host}:${port}`

export function mapped(address: Address, map: AddressMap | null | undefined): Address {
  if (address.options) return address
  return (typeof map === 'function' ? map(nameOf(address)) : map?.[nameOf(address)]) ?? address
}

export function hasMethods(value: unknown, ...names: string[]): boolean {
  return names.every((name) => typeof (value as Record<string, unknown>)?.[name] === 'function')
}
