/** Makes plain clients with node-redis 4, 5 and 6. */
import { setImmediate } from '../../common/timers.js'
import type { Passwords } from '../passwords.js'
import type { Address, Dial, PlainClient } from './source.js'

interface Credentials {
  password?: string
}

/** A provider has `credentials`, or it streams them and has the other two. */
interface Provider {
  readonly type: string
  credentials(): Promise<Credentials>
  subscribe(listener: {
    onNext(credentials: Credentials): void
  }): Promise<[first: Credentials, subscription: { dispose(): void }]>
  onReAuthenticationError(error: Error): void
}

export interface Options {
  credentialsProvider?: Provider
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

/**
 * Notes each password that the provider gives. A subscription ends once the connection has, because
 * node-redis keeps that of a client which has lost its socket.
 */
function watched(provider: Provider, passwords: Passwords, ended: Promise<void>): Provider {
  const note = (credentials: Credentials): Credentials => {
    passwords.add(credentials.password)
    return credentials
  }
  return {
    type: provider.type,
    credentials: async () => note(await provider.credentials()),
    onReAuthenticationError: (error) => provider.onReAuthenticationError(error),
    async subscribe(listener) {
      const onNext = (next: Credentials): void => listener.onNext(note(next))
      const [first, subscription] = await provider.subscribe({ ...listener, onNext })
      ended.then(() => subscription.dispose()).catch(() => {})
      return [note(first), { dispose() {} }]
    },
  }
}

function plain(client: Client, onLost: (error: unknown) => void, onEnd: () => void): PlainClient {
  let hasSocket = false
  const destroy = (): void => {
    onEnd()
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
export function dialLike(
  passwords: Passwords,
  model: () => Client | Promise<Client>,
  options?: Options,
): Dial {
  return async (onLost) => {
    const like = await model()
    const Class = like.constructor as new (options: object) => Client
    const own = { ...(options ?? like.options) }
    let end!: () => void
    const ended = new Promise<void>((resolve) => (end = resolve))
    own.credentialsProvider &&= watched(own.credentialsProvider, passwords, ended)
    const client = new Class(plainOptions(own))
    passwords.add(client.options?.password)
    return plain(client, onLost, end)
  }
}
