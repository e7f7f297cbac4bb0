import type { OwnerOverview } from '../protocol/messages.js'
import { openClient } from '../wiring/connect.js'
import type { Client } from '../worker/internal.js'
import { adviseOnNamespace, sentences } from './advice.js'
import { Failure, type Flags } from './command.js'
import { choose, describe, type Found, timeoutOf } from './owners.js'

/**
 * The command's clients of one owner. They never start a daemon, and their reads create no namespace.
 */
export class Remote {
  readonly #clients = new Map<string, Client>()

  constructor(
    readonly found: Found,
    readonly flags: Flags,
  ) {}

  client(namespace = this.flags.namespace ?? 'default'): Client {
    let client = this.#clients.get(namespace)
    if (client) return client
    const { address, welcome } = this.found
    const timeout = timeoutOf(this.flags)
    client = openClient(
      { namespace, timeout, connectTimeout: timeout, failsafe: 'reject', near: false },
      { mode: 'daemon', address, name: welcome?.name ?? address.id, autostart: false },
    )
    // The command prints each failure itself.
    client.warnsOf = 'none'
    this.#clients.set(namespace, client)
    return client
  }

  /** The owner's overview, with this process left out of the count of clients. */
  async overview(): Promise<OwnerOverview> {
    const overview = await this.client('\0').callOrThrow('overview', [])
    return { ...overview, clients: overview.clients - 1 }
  }

  /** The namespace that `--namespace` names, or all namespaces without that flag. */
  async namespaces(): Promise<OwnerOverview['namespaces']> {
    const { namespace } = this.flags
    const overview = await this.overview()
    const { namespaces } = overview
    if (namespace === undefined) return namespaces
    const named = namespaces.filter(({ name }) => name === namespace)
    if (named.length > 0) return named
    const problem = `There is no namespace "${namespace}" in ${describe(this.found)}.`
    throw new Failure('notFound', sentences(problem, adviseOnNamespace(namespace, overview)))
  }

  /** Explains an empty result, if the cause may be that the command has the wrong namespace. */
  async whyEmpty(): Promise<string | undefined> {
    const { namespace = 'default' } = this.flags
    const overview = await this.#overviewForHint()
    if (!overview) return undefined
    // A namespace is listed while this command has it open, so a missing one looks like an empty one.
    if (overview.namespaces.some(({ name, size }) => name === namespace && size > 0))
      return undefined
    const advice = adviseOnNamespace(namespace, overview)
    return advice && `The namespace "${namespace}" has no entries. ${advice}`
  }

  /** Call it before a write. Returns a remark if the write will make a namespace beside others. */
  async noteIfNew(namespace = this.flags.namespace ?? 'default'): Promise<string | undefined> {
    const overview = await this.#overviewForHint()
    if (!overview || overview.namespaces.some(({ name }) => name === namespace)) return undefined
    const advice = adviseOnNamespace(namespace, overview)
    return advice && `The namespace "${namespace}" is new. ${advice}`
  }

  /** A command does not fail for want of a hint. */
  #overviewForHint(): Promise<OwnerOverview | undefined> {
    return this.overview().catch(() => undefined)
  }

  async close(): Promise<void> {
    await Promise.all([...this.#clients.values()].map((client) => client.close()))
  }
}

export async function withOwner<T>(
  flags: Flags,
  use: (remote: Remote) => Promise<T>,
  found?: Found,
): Promise<T> {
  const remote = new Remote(found ?? (await choose(flags)), flags)
  try {
    return await use(remote)
  } finally {
    await remote.close()
  }
}
