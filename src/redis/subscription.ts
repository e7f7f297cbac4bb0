import { debug } from '../common/debug.js'
import { clearInterval, clearTimeout, setInterval, setTimeout } from '../common/timers.js'
import type { Listener } from '../layers/drivers/driver.js'
import type { RedisConnector } from './connectors.js'
import { deliver } from './format.js'
import { Connection } from './topologies/connection.js'
import { CHECK_MS } from './topologies/topology.js'

const FIRST_RETRY_MS = 50
const MAX_RETRY_MS = 1000

/**
 * Stays subscribed to a pub/sub channel on a server that hears the writes, and tells the listener when
 * the subscription is lost or regained. It does not keep the process alive.
 */
export class Subscription {
  readonly #connector: RedisConnector
  readonly #channel: string
  readonly #listener: Listener
  #end: (() => void) | undefined
  #retry: NodeJS.Timeout | undefined
  #retryMs = FIRST_RETRY_MS

  constructor(connector: RedisConnector, channel: string, listener: Listener) {
    this.#connector = connector
    this.#channel = channel
    this.#listener = listener
    this.#attempt()
  }

  close(): void {
    this.#end?.()
    clearTimeout(this.#retry)
  }

  #attempt(): void {
    let connection: Connection | undefined
    let heartbeat: NodeJS.Timeout | undefined
    let ended = false

    const end = (this.#end = (): void => {
      ended = true
      clearInterval(heartbeat)
      connection?.destroy()
    })
    const fail = (error: unknown): void => {
      if (ended) return
      end()
      this.#retry = setTimeout(() => this.#attempt(), this.#retryMs).unref()
      // Tell the listener only of the first failure in each outage.
      if (this.#retryMs === FIRST_RETRY_MS)
        this.#listener.disconnected(this.#connector.redact(error))
      this.#retryMs = Math.min(this.#retryMs * 2, MAX_RETRY_MS)
    }
    // A move is not an outage. The listener still drops its copies when it hears of the new subscription.
    const move = (): void => {
      if (ended) return
      end()
      this.#attempt()
    }

    const subscribe = async (): Promise<void> => {
      const feed = await this.#connector.feed()
      if (ended) return
      connection = new Connection(feed.dial, fail)
      await connection.subscribe(this.#channel, (message) => deliver(message, this.#listener))
      if (ended) return
      heartbeat = setInterval(() => {
        // Without pings, a connection that a router has dropped would look merely idle.
        connection!.send(['PING']).catch(fail)
        feed.hasMoved().then((hasMoved) => hasMoved && move(), fail)
      }, CHECK_MS).unref()
      debug('subscribed to Redis')
      this.#retryMs = FIRST_RETRY_MS
      this.#listener.listening()
    }
    subscribe().catch(fail)
  }
}
