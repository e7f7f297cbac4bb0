/**
 * The cluster's own channel, for a worker that cannot reach its primary's socket.
 *
 * Node emits a message whose `cmd` starts with `NODE_` as `internalMessage`, so the application's
 * `message` handlers never see ours.
 */
import { Duplex } from 'node:stream'
import type { Address } from './address.js'

const CMD = 'NODE_HIVECACHE'
/** After this many bytes, a writer waits for a `more` message from the reader. */
const WINDOW = 256 * 1024

/** A message that only partly fits in the channel at exit is lost whole, so those are kept small. */
const EXIT_PIECE = 16 * 1024

export type IpcMessage =
  /** A worker asks whether the primary is an owner. */
  | { type: 'where' }
  | { type: 'here'; address?: Address }
  | { type: 'open' | 'more' | 'close'; stream: string }
  | { type: 'data'; stream: string; base64: string; waits: boolean }

/** `process` in a worker, `worker.process` in the primary. */
export interface IpcPort extends NodeJS.EventEmitter {
  readonly connected: boolean
  send?(message: object, callback: (error: Error | null) => void): boolean
}

export function post(port: IpcPort, message: IpcMessage): void {
  // Without a callback, a closed channel would emit `error`. A closed channel is handled on
  // `disconnect`.
  if (port.connected) port.send?.({ cmd: CMD, ...message }, () => {})
}

/** Calls `receive` with each of the cache's messages. Returns a function that stops listening. */
export function listenTo(port: IpcPort, receive: (message: IpcMessage) => void): () => void {
  const listener = (message: IpcMessage & { cmd: string }): void => {
    if (message.cmd === CMD) receive(message)
  }
  port.on('internalMessage', listener)
  return () => port.off('internalMessage', listener)
}

/** A byte stream over the channel, with back-pressure, that carries the same frames as a socket. */
export class IpcStream extends Duplex {
  readonly #port: IpcPort
  readonly #id: string
  readonly #stopListening: () => void
  readonly #hangUp = (): void => void this.destroy()
  /** The bytes of the present write that wait for a `more` message. */
  unsentBytes = 0
  #unconfirmed = 0
  #onMore: (() => void) | undefined
  #owesMore = false

  constructor(port: IpcPort, id: string) {
    super()
    this.#port = port
    this.#id = id
    this.#stopListening = listenTo(port, (message) => this.#receive(message))
    port.on('disconnect', this.#hangUp)
  }

  override _write(chunk: Buffer, _encoding: string, done: () => void): void {
    const piece = chunk.subarray(0, WINDOW)
    const waits = (this.#unconfirmed += piece.length) >= WINDOW
    post(this.#port, { type: 'data', stream: this.#id, base64: piece.toString('base64'), waits })
    this.unsentBytes = chunk.length - piece.length
    if (!waits) return done()
    this.#onMore = () => {
      this.#onMore = undefined
      this.#unconfirmed = 0
      if (piece.length === chunk.length) done()
      else this._write(chunk.subarray(WINDOW), 'buffer', done)
    }
  }

  /** Sends bytes past the window and the stream's buffer, for a process that is exiting. */
  writeNow(bytes: Buffer): void {
    for (let at = 0; at < bytes.length; at += EXIT_PIECE) {
      const base64 = bytes.toString('base64', at, at + EXIT_PIECE)
      post(this.#port, { type: 'data', stream: this.#id, base64, waits: false })
    }
  }

  override _read(): void {
    if (this.#owesMore) post(this.#port, { type: 'more', stream: this.#id })
    this.#owesMore = false
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    this.#stopListening()
    this.#port.off('disconnect', this.#hangUp)
    post(this.#port, { type: 'close', stream: this.#id })
    done(error)
  }

  #receive(message: IpcMessage): void {
    if (!('stream' in message) || message.stream !== this.#id) return
    if (message.type === 'more') this.#onMore?.()
    else if (message.type !== 'data' || typeof message.base64 !== 'string') this.destroy()
    else {
      this.#owesMore ||= message.waits
      if (this.push(Buffer.from(message.base64, 'base64'))) this._read()
    }
  }
}
