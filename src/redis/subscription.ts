import { debug } from '../common/debug.js'
import { clearInterval, clearTimeout, setInterval, setTimeout } from '../common/timers.js'
import type { Listener } from '../layers/drivers/driver.js'
import { discard, type NodeClient, PLAIN, type RedisConnector } from './connectors.js'
import { deliver } from './format.js'

const FIRST_RETRY_MS = 50
const MAX_RETRY_MS = 1000
/**
 * The interval of pings. Without them, a connection that a router has dropped would look merely idle.
 */
const PING_MS = 2000

/**
 * Stays subscribed to a pub/sub channel, and tells the listener when the subscription is lost or
 * regained. It does not keep the process alive.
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
    let client: NodeClient | undefined
    let ended = false
    /** The number of ping intervals since Redis last answered a ping. */
    let silence = 0
    let subscribed = false

    const end = (this.#end = (): void => {
      ended = true
      clearInterval(heartbeat)
      discard(client)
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
    const heartbeat = setInterval(() => {
      if (++silence > 2) fail(new Error('The subscription has gone silent.'))
      else if (subscribed) client!.sendCommand(['PING'], PLAIN).then(() => (silence = 0), fail)
    }, PING_MS).unref()

    const subscribe = async (): Promise<void> => {
      client = await this.#connector.newSubscriber()
      if (ended) return
      client.on('error', fail).unref()
      await client.connect()
      await client.subscribe(this.#channel, (message) => deliver(message, this.#listener))
      if (ended) return discard(client)
      debug('subscribed to Redis')
      subscribed = true
      this.#retryMs = FIRST_RETRY_MS
      this.#listener.listening()
    }
    subscribe().catch(fail)
  }
}
