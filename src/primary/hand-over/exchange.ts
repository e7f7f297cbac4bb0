import type { Duplex } from 'node:stream'
import { nextTurn, within } from '../../common/timers.js'
import type { HandOverMessage } from '../../protocol/hand-over.js'
import { FrameReader } from '../../protocol/wire/frame-reader.js'
import { FrameWriter } from '../../protocol/wire/frame-writer.js'
import { FrameType } from '../../protocol/wire/frames.js'

/** The sender may be this far ahead, so that both sides work at once. */
const AHEAD_BYTES = 1024 * 1024

/**
 * One side of a hand-over's connection. Its methods throw if the other side has gone, or has made no
 * progress for `patience` ms.
 */
export class Exchange {
  readonly #stream: Duplex
  readonly #other: string
  readonly #patience: number
  readonly #reader = new FrameReader()
  readonly #writer = new FrameWriter()
  #wake: ((progress: true) => void) | undefined

  /** `other` names the other side in errors. */
  constructor(stream: Duplex, other: string, patience: number) {
    this.#stream = stream
    this.#other = other
    this.#patience = patience
    stream.on('data', (chunk: Buffer) => this.#reader.push(chunk)).on('error', () => {})
    for (const event of ['data', 'close']) stream.on(event, () => this.#wake?.(true))
  }

  /** The message is written before this returns its promise. */
  async send(message: HandOverMessage): Promise<void> {
    const rows = message[0] === 'rows' ? message[2] : undefined
    this.#writer.write(FrameType.handOver, 0, 0, rows ? ['rows', message[1], rows.length] : message)
    this.#stream.cork()
    for (const bytes of [this.#writer.take(), rows])
      if (bytes) this.#stream.write(bytes, () => this.#wake?.(true))
    this.#stream.uncork()
    // The sender must go on serving clients, or telling them to wait.
    await nextTurn()
    await this.#until(() => !this.#stream.destroyed && this.#stream.writableLength <= AHEAD_BYTES)
  }

  async receive(): Promise<HandOverMessage> {
    await this.#until(() => this.#reader.next())
    if (this.#reader.type !== FrameType.handOver)
      throw new Error(`${this.#other} is of a release that cannot hand over`)
    const message = this.#reader.item as unknown[]
    const [type, , length] = message
    if (type === 'rows')
      await this.#until(() => !!(message[2] = this.#reader.raw(length as number)))
    return message as HandOverMessage
  }

  async #until(isDone: () => boolean): Promise<void> {
    while (!isDone()) {
      if (this.#stream.destroyed) throw new Error(`${this.#other} has closed the connection`)
      const progress = new Promise<true>((resolve) => (this.#wake = resolve))
      if (await within(this.#patience, progress)) continue
      throw new Error(`${this.#other} has been silent for ${this.#patience} ms`)
    }
  }
}
