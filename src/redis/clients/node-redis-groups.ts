/** Takes the settings from node-redis's groups of clients: a pool, a Sentinel client and a cluster. */
import { realNow, sleep } from '../../common/timers.js'
import { Passwords } from '../passwords.js'
import { type Client, dialLike, type Options } from './node-redis-plain.js'
import { type Address, type AddressMap, mapped, type Source } from './source.js'

export interface Pool {
  readonly isOpen: boolean
  readonly _keyPrefix?: string | Buffer
  execute(task: (client: Client) => Client): Promise<Client>
}

export interface Sentinel {
  readonly isOpen: boolean
  readonly isReady: boolean
  _execute(isReadonly: boolean, task: (client: Client) => Client): Promise<Client>
}

export interface Cluster {
  readonly masters: Array<Address & { client?: unknown }>
  nodeClient(node: unknown): Promise<Client> | Client
}

interface GroupOptions extends Options {
  nodeAddressMap?: AddressMap
  rootNodes: Options[]
  defaults?: Options
  name: string
  sentinelRootNodes: Address[]
  nodeClientOptions?: Options
  sentinelClientOptions?: Options
}

/** How long to wait for an application that creates the cache first and connects its client next. */
const CONNECT_WAIT_MS = 1000

/** A pool, a Sentinel client or a cluster has a client to copy only once it has connected. */
function memberOf(isUp: () => boolean, get: () => Client | Promise<Client>): () => Promise<Client> {
  let member: Client | undefined
  return async () => {
    for (const end = realNow() + CONNECT_WAIT_MS; !member && !isUp();) {
      if (realNow() > end) throw new Error('The client is not connected. Call its connect().')
      await sleep(10, { keepAlive: false })
    }
    return (member ??= await get())
  }
}

/**
 * A Sentinel client and a cluster keep their options private, but `duplicate` passes them to the
 * constructor of the prototype. That is replaced on a duplicate, so the user's client is untouched.
 */
function optionsOf(group: object): GroupOptions {
  const copy = (group as { duplicate(): { duplicate(): GroupOptions } }).duplicate()
  const constructor = function (options: GroupOptions): GroupOptions {
    return options
  }
  const prototype = Object.create(Object.getPrototypeOf(copy) as object, {
    constructor: { value: constructor },
  }) as object
  Object.setPrototypeOf(copy, prototype)
  return copy.duplicate()
}

function optionsAt(address: Address, base: Options | undefined, group: GroupOptions): Options {
  const own = address.options as Options | undefined
  const socket = { ...base?.socket, ...(own ? own.socket : mapped(address, group.nodeAddressMap)) }
  return { RESP: group.RESP, ...base, ...own, socket }
}

export function fromPool(pool: Pool): Source {
  const passwords = new Passwords()
  const member = memberOf(
    () => pool.isOpen,
    () => pool.execute((client) => client),
  )
  return {
    kind: 'single',
    keyPrefix: pool._keyPrefix,
    passwords,
    dial: dialLike(passwords, member),
  }
}

export function fromSentinel(sentinel: Sentinel): Source {
  const passwords = new Passwords()
  const options = optionsOf(sentinel)
  const { nodeClientOptions, sentinelClientOptions } = options
  const member = memberOf(
    () => sentinel.isReady,
    () => sentinel._execute(false, (client) => client),
  )
  return {
    kind: 'sentinel',
    keyPrefix: options.keyPrefix,
    passwords,
    name: options.name,
    sentinels: options.sentinelRootNodes,
    discovers: true,
    sentinelAt: (address) =>
      dialLike(passwords, member, optionsAt(address, sentinelClientOptions, options)),
    serverAt: (address) =>
      dialLike(passwords, member, optionsAt(address, nodeClientOptions, options)),
  }
}

/** Version 5 has no `duplicate`, so its options are out of reach. Its client for the primary is not. */
export function fromSentinel5(sentinel: Sentinel): Source {
  const passwords = new Passwords()
  const current = (): Promise<Client> => sentinel._execute(false, (client) => client)
  const member = memberOf(() => sentinel.isReady, current)
  return {
    kind: 'followed',
    passwords,
    async primary() {
      await member()
      if (!sentinel.isOpen) throw new Error('The Sentinel client has been closed.')
      const { options } = await current()
      return { ...(options!.socket as Address), options }
    },
    serverAt: ({ options }) => dialLike(passwords, member, options),
  }
}

export function fromCluster(cluster: Cluster): Source {
  const passwords = new Passwords()
  const options = optionsOf(cluster)
  const member = memberOf(
    () => cluster.masters.length > 0,
    () => cluster.nodeClient(cluster.masters.find(({ client }) => client) ?? cluster.masters[0]),
  )
  const roots = options.rootNodes.map((root) => {
    // The error for a bad URL would have the password. Dialling reports it.
    const { hostname, port } = URL.canParse(root.url ?? '')
      ? new URL(root.url!)
      : { hostname: 'localhost', port: '' }
    const host = root.socket?.host ?? hostname
    return { host, port: root.socket?.port ?? Number(port || 6379), options: root }
  })
  return {
    kind: 'cluster',
    keyPrefix: options.keyPrefix,
    passwords,
    seeds: () => [...cluster.masters.map(({ host, port }) => ({ host, port })), ...roots],
    serverAt: (address) =>
      dialLike(passwords, member, optionsAt(address, options.defaults, options)),
  }
}
