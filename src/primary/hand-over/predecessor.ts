/** The old daemon's side of a hand-over. protocol/hand-over.ts has the messages. */
import { basename, join } from 'node:path'
import type { Duplex } from 'node:stream'
import { messageOf } from '../../common/errors.js'
import { nextTurn } from '../../common/timers.js'
import { type HandOverMessage, isOlder } from '../../protocol/hand-over.js'
import { readClock } from '../../protocol/memory/offer.js'
import { hasFeature, type Hello } from '../../protocol/wire/frames.js'
import type { Owner } from '../owner.js'
import { isAlive } from '../server/election.js'
import type { Server } from '../server/server.js'
import { Exchange } from './exchange.js'
import { LiveCopy } from './live-copy.js'
import { exportState } from './state.js'

/** Clients' writes wait at the end of a hand-over, so a successor that stalls is soon given up. */
const PATIENCE_MS = 5000

export class Predecessor {
  readonly #owner: Owner
  readonly #server: Server
  readonly #log: (line: string) => void
  #isBusy = false
  /** The release of the last upgrade that failed. Each new client would otherwise cause another pause. */
  #failedRelease: string | undefined

  constructor(owner: Owner, server: Server, log: (line: string) => void) {
    this.#owner = owner
    this.#server = server
    this.#log = log
  }

  /** Resolves to whether the successor has become the owner. If not, this daemon goes on serving. */
  async handOver(stream: Duplex, hello: Hello): Promise<boolean> {
    const exchange = new Exchange(stream, 'the successor', PATIENCE_MS)
    const refusal = this.#refusalOf(hello)
    if (refusal) {
      await exchange.send(refusal).catch(() => {})
      stream.end()
      return false
    }

    this.#isBusy = true
    const copy = hasFeature(hello, 'live-copy') ? new LiveCopy(this.#owner) : undefined
    try {
      await exchange.send(['begin', readClock()])
      if (copy) await this.#copyLive(exchange, copy)
      this.#server.freeze()
      this.#owner.finishWork()
      // The jobs that have just ended send their replies in microtasks.
      await nextTurn()
      this.#log(`hand-over: frozen for pid ${hello.pid}`)
      for (const message of copy?.finish() ?? exportState(this.#owner)) await exchange.send(message)
      await exchange.send(['end'])
      this.#log('hand-over: sent')
      const claimFile = await this.#awaitClaim(exchange)
      this.#log('hand-over: committing')
      this.#server.yieldTo(claimFile)
    } catch (error) {
      copy?.close()
      stream.destroy()
      this.#server.thaw()
      this.#isBusy = false
      if (hello.takeOver === 'upgrade') this.#failedRelease = hello.release
      this.#log(`hand-over: given up, because ${messageOf(error)}`)
      return false
    }

    // There is no way back from here. If the successor dies now, that is the crash of a daemon.
    this.#log('hand-over: published')
    await exchange.send(['commit']).catch(() => {})
    stream.end()
    await this.#server.startRelays()
    return true
  }

  /** Resolves when the successor has all but the changes of the last moment. */
  async #copyLive(exchange: Exchange, copy: LiveCopy): Promise<void> {
    this.#log('hand-over: copying')
    for (const messages of [copy.begin(), copy.changes()]) {
      for (const message of messages) await exchange.send(message)
      await exchange.send(['sync'])
      const [type] = await exchange.receive()
      if (type !== 'sync') throw new Error(`the successor sent ${type}`)
    }
  }

  #refusalOf({ takeOver, release = '' }: Hello): HandOverMessage | undefined {
    const own = this.#owner.daemon
    if (!own?.selfStarted) return ['refused', 'it was not started by a client', false]
    if (typeof release !== 'string' || (takeOver !== 'restart' && takeOver !== 'upgrade')) {
      return ['refused', "it does not understand the successor's hello", false]
    }
    if (this.#isBusy) return ['refused', 'it is already handing over', true]
    if (takeOver !== 'upgrade') return undefined
    if (!isOlder(own.release, release)) return ['refused', 'it is not of an older release', true]
    if (release === this.#failedRelease) return ['refused', 'that upgrade has failed before', false]
    return undefined
  }

  async #awaitClaim(exchange: Exchange): Promise<string> {
    const [type, file] = await exchange.receive()
    if (type !== 'ready') throw new Error(`the successor sent ${type}`)
    // The message may have waited for a while, and its sender may have died since.
    if (await isAlive(join(this.#server.address.directory, basename(file)))) return basename(file)
    throw new Error('the successor does not listen')
  }
}
