import { realNow } from '../../common/timers.js'
import {
  type ClusterSource,
  type Dial,
  nameOf,
  type PlainClient,
  type Source,
} from '../clients/source.js'
import { type Caller, waitFor } from './caller.js'
import { type Connection, Reconnecting } from './connection.js'
import { Sentinels } from './sentinels.js'
import { CHECK_MS, type Feed, isReplica, promptly, type Send, type Topology } from './topology.js'

/** One primary that has all the keys: at a fixed endpoint, or wherever the Sentinels say that it is. */
export class SinglePrimary implements Topology {
  readonly isCluster = false

  readonly #source: Exclude<Source, ClusterSource>
  readonly #sentinels: Pick<Sentinels, 'primary' | 'close'> | undefined
  readonly #commands = new Reconnecting((onLost) => this.#dialCommands(onLost))
  /** Dials the server that the commands last went to. */
  #dial: Dial | undefined
  /** The address that the Sentinels gave for that server. */
  #address: string | undefined
  #checkedAt = 0
  #wasPrimary = false
  /** The database, if the user's client has left that of its options. */
  #database: number | undefined
  #learning: Promise<void> | undefined
  #knowsDatabase = false

  constructor(source: Exclude<Source, ClusterSource>) {
    this.#source = source
    if (source.kind === 'sentinel') this.#sentinels = new Sentinels(source)
    else if (source.kind === 'followed') this.#sentinels = { primary: source.primary, close() {} }
    else this.#dial = source.dial
  }

  send(_key: string, args: string[], caller?: Caller): Promise<unknown> {
    if (!this.#knowsDatabase) return this.#sendFirst(args, caller)
    if (this.#sentinels && realNow() - this.#checkedAt > CHECK_MS) void this.#followSentinels()
    return this.#commands.send(args, caller)
  }

  async servers(): Promise<Send[]> {
    return [(args, caller) => this.send('', args, caller)]
  }

  reconnect(): void {
    this.#commands.renew()
  }

  /**
   * The subscription moves whenever the commands get a new connection, because the endpoint may lead to
   * another server by then, while the old one lives on and hears no more writes.
   */
  async feed(): Promise<Feed> {
    // The question may go to a connection that has gone silent, and that would keep it for a minute.
    const place = await promptly(this.#place())
    return {
      dial: this.#dial!,
      hasMoved: async () => {
        await this.#followSentinels()
        return (await this.#place()) !== place
      },
    }
  }

  close(): void {
    this.#commands.close()
    this.#sentinels?.close()
  }

  /**
   * The database is learned at the first command, and not before, because an application may create
   * the cache before it calls `select()`.
   */
  async #sendFirst(args: string[], caller: Caller | undefined): Promise<unknown> {
    this.#learning ??= this.#learnDatabase().catch((error: unknown) => {
      this.#learning = undefined
      throw error
    })
    await waitFor(this.#learning, caller)
    // This is set here, in the turn that sends the waiting commands, so that none can overtake them.
    this.#knowsDatabase = true
    return this.#commands.send(args, caller)
  }

  async #learnDatabase(): Promise<void> {
    this.#database = await promptly(Promise.resolve(this.#source.selected?.()))
    if (this.#database !== undefined) await this.#commands.send(['SELECT', String(this.#database)])
  }

  async #dialCommands(onLost: (error: unknown) => void): Promise<PlainClient> {
    if (this.#source.kind !== 'single') {
      const address = await this.#sentinels!.primary()
      this.#address = nameOf(address)
      this.#dial = this.#source.serverAt(address)
    }
    const client = await this.#dial!(onLost)
    const connect = async (): Promise<void> => {
      await client.connect()
      if (this.#database !== undefined) await client.send(['SELECT', String(this.#database)])
    }
    return { ...client, connect }
  }

  /** An old primary takes writes until the Sentinels reach it, so only they can tell of a failover. */
  async #followSentinels(): Promise<void> {
    this.#checkedAt = realNow()
    // Without the Sentinels there is no failover, so the primary stays in use while they are away.
    const address = await this.#sentinels?.primary(this.#address).catch(() => undefined)
    if (address && nameOf(address) !== this.#address) this.#commands.renew()
  }

  /**
   * Identifies where the commands go. An endpoint whose primary has become a replica is dialled again
   * at each check until it leads to a primary, and all those connections count as one place.
   */
  async #place(): Promise<Connection | 'replica'> {
    const connection = this.#commands.current()
    if (!(await isReplica(connection))) {
      this.#wasPrimary = true
      return connection
    }
    if (this.#wasPrimary) connection.retire()
    return 'replica'
  }
}
