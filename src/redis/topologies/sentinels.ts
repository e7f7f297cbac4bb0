import { messageOf, show } from '../../common/errors.js'
import { type Address, nameOf, type SentinelSource } from '../clients/source.js'
import { closedError, Connection } from './connection.js'
import { fieldOf, isReplica, promptly } from './topology.js'

class NotPrimary extends Error {}

/**
 * Asks the Sentinels for the primary's address. It stays with one Sentinel for as long as that names a
 * server which answers as a primary. One that has missed a failover names a replica, or a dead server.
 */
export class Sentinels {
  readonly #source: SentinelSource
  /** The first is the one to ask. */
  #addresses: Address[]
  #connection: Connection | undefined
  /** The connection on which a server is being asked for its role. */
  #probe: Connection | undefined
  #asking: Promise<Address> | undefined
  #isClosed = false

  constructor(source: SentinelSource) {
    this.#source = source
    this.#addresses = [...source.sentinels]
  }

  /** `inUse` names the server that the commands go to, whose role is checked on their connection. */
  primary(inUse?: string): Promise<Address> {
    return (this.#asking ??= this.#askEach(inUse).finally(() => (this.#asking = undefined)))
  }

  close(): void {
    this.#isClosed = true
    this.#connection?.destroy()
    this.#probe?.destroy()
  }

  async #askEach(inUse: string | undefined): Promise<Address> {
    let failure: unknown
    // The list grows as Sentinels are discovered.
    for (const asked = new Set<string>(); ;) {
      const next = this.#addresses.findIndex((address) => !asked.has(nameOf(address)))
      if (next < 0) break
      this.#addresses.push(...this.#addresses.splice(0, next))
      asked.add(nameOf(this.#addresses[0]))
      if (this.#isClosed) throw closedError()
      try {
        const address = await promptly(this.#askFirst())
        if (nameOf(address) !== inUse) await this.#checkRole(address)
        return address
      } catch (error) {
        // What is wrong with a server that was named says more than that another Sentinel is down.
        if (!(failure instanceof NotPrimary)) failure = error
        this.#connection?.destroy()
      }
    }
    const name = show(this.#source.name)
    throw new Error(`No Sentinel named a working primary for ${name}. ${messageOf(failure)}`)
  }

  async #checkRole(address: Address): Promise<void> {
    if (this.#isClosed) throw closedError()
    const probe = (this.#probe = new Connection(this.#source.serverAt(address)))
    const fault = await promptly(isReplica(probe)).then((is) => is && 'It is a replica.', messageOf)
    probe.destroy()
    if (fault !== false) throw new NotPrimary(`One named ${nameOf(address)}. ${fault}`)
  }

  async #askFirst(): Promise<Address> {
    const { name, discovers, sentinelAt } = this.#source
    if (!this.#connection?.isOpen) {
      this.#connection = new Connection(sentinelAt(this.#addresses[0]))
      // If an ACL refuses this, the user's list is all that there is.
      if (discovers) this.#discover(this.#connection).catch(() => {})
    }
    const reply = await this.#connection.send(['SENTINEL', 'get-master-addr-by-name', name])
    if (!Array.isArray(reply)) throw new Error('It monitors no primary of that name.')
    return { host: String(reply[0]), port: Number(reply[1]) }
  }

  /** Replaces the Sentinels that were discovered earlier with those that this one knows. */
  async #discover(connection: Connection): Promise<void> {
    const { name, sentinels } = this.#source
    const others = ((await connection.send(['SENTINEL', 'sentinels', name])) as unknown[]).map(
      (other) => ({ host: String(fieldOf(other, 'ip')), port: Number(fieldOf(other, 'port')) }),
    )
    // Of two with one name, the first is kept: the user's may have options, and is not an announced address.
    const all = [this.#addresses[0], ...sentinels, ...others]
    const names = all.map(nameOf)
    this.#addresses = all.filter((_, i) => names.indexOf(names[i]) === i)
  }
}
