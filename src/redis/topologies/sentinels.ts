import { messageOf, show } from '../../common/errors.js'
import { type Address, nameOf, type SentinelSource } from '../clients/source.js'
import { closedError, Connection } from './connection.js'
import { fieldOf, promptly } from './topology.js'

/** Asks the Sentinels for the primary's address. It stays with one Sentinel for as long as that answers. */
export class Sentinels {
  readonly #source: SentinelSource
  /** The first is the one to ask. */
  #addresses: Address[]
  #connection: Connection | undefined
  #asking: Promise<Address> | undefined
  #isClosed = false

  constructor(source: SentinelSource) {
    this.#source = source
    this.#addresses = [...source.sentinels]
  }

  primary(): Promise<Address> {
    return (this.#asking ??= this.#askEach().finally(() => (this.#asking = undefined)))
  }

  close(): void {
    this.#isClosed = true
    this.#connection?.destroy()
  }

  async #askEach(): Promise<Address> {
    let failure: unknown
    for (let left = this.#addresses.length; left > 0; left--) {
      if (this.#isClosed) throw closedError()
      try {
        return await promptly(this.#askFirst())
      } catch (error) {
        failure = error
        this.#connection?.destroy()
        this.#addresses.push(this.#addresses.shift()!)
      }
    }
    const name = show(this.#source.name)
    throw new Error(`No Sentinel gave the address of ${name}: ${messageOf(failure)}`)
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
    const all = [this.#addresses[0], ...sentinels, ...others]
    this.#addresses = [...new Map(all.map((address) => [nameOf(address), address])).values()]
  }
}
