/** Makes plain clients with node-redis 4, 5 and 6. */
import { setImmediate } from '../../common/timers.js'
import type { Address, Dial, PlainClient } from './source.js'

export interface Options {
  url?: string
  password?: string
  database?: number
  keyPrefix?: string | Buffer
  legacyMode?: boolean
  RESP?: number
  socket?: Partial<Address>
}

export interface Client extends NodeJS.EventEmitter {
  readonly options?: Options
  readonly isOpen: boolean
  readonly isReady: boolean
  /** Version 4 in legacy mode has its promise methods here. */
  readonly v4: Client
  connect(): Promise<unknown>
  sendCommand(args: string[], options: object): Promise<unknown>
  subscribe(channel: string, listener: (message: string) => void): Promise<unknown>
  unref(): void
  /** Version 4 has only `disconnect`. */
  destroy?(): void
  disconnect(): Promise<void>
}

/** Replies are plain strings and numbers. There is no command timeout, because the layer has its own. */
export const PLAIN_REPLY = { typeMapping: {}, timeout: undefined }
const PLAIN_OPTIONS = {
  disableOfflineQueue: true,
  commandsQueueMaxLength: 100_000,
  commandOptions: undefined,
  clientSideCache: undefined,
  emitInvalidate: undefined,
  himportRegistry: undefined,
  maintNotifications: 'disabled',
  pingInterval: undefined,
  legacyMode: false,
  readonly: false,
}

/** Always new objects, because node-redis writes what a URL says into the ones that it is given. */
export const plainOptions = (options: Options | undefined): object => ({
  ...options,
  ...PLAIN_OPTIONS,
  socket: { ...options?.socket, reconnectStrategy: false, socketTimeout: undefined },
})

function plain(client: Client, onLost: (error: unknown) => void): PlainClient {
  let hasSocket = false
  const destroy = (): void => {
    // Before version 6, a client that is destroyed while it connects keeps the socket that it then gets.
    if (!hasSocket) client.once('connect', () => setImmediate(destroy))
    else if (client.isOpen) void (client.destroy ? client.destroy() : client.disconnect())
  }
  client.on('error', onLost).once('connect', () => (hasSocket = true))
  client.unref()
  return {
    connect: () => client.connect(),
    send: (args) => client.sendCommand(args, PLAIN_REPLY),
    subscribe: (channel, onMessage) => client.subscribe(channel, onMessage),
    destroy,
  }
}

/** Dials with the class of `model`, since an application may have several versions of the library. */
export function dialLike(model: () => Client | Promise<Client>, options?: Options): Dial {
  return async (onLost) => {
    const like = await model()
    const Class = like.constructor as new (options: object) => Client
    return plain(new Class(plainOptions(options ?? like.options)), onLost)
  }
}
