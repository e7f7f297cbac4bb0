/** The new daemon's side of a hand-over. protocol/hand-over.ts has the messages. */
import type { Socket } from 'node:net'
import { CacheError, messageOf } from '../../common/errors.js'
import { MAX_PAUSE_MS } from '../../common/pauses.js'
import { realNow } from '../../common/timers.js'
import type { HandOverMessage, TakeOver } from '../../protocol/hand-over.js'
import { clockOffset } from '../../protocol/memory/offer.js'
import { socketPath } from '../../protocol/transport/address.js'
import { connectTo } from '../../protocol/transport/sockets.js'
import { hello } from '../../protocol/wire/frame-writer.js'
import { FEATURES } from '../../protocol/wire/frames.js'
import type { Owner } from '../owner.js'
import type { Server } from '../server/server.js'
import { Exchange } from './exchange.js'
import { StateImporter } from './state.js'

/**
 * Fills `owner` from the daemon at the server's address, and starts the server in that daemon's place.
 * If this rejects, the old daemon is still the owner, unless it has died.
 */
export async function takeOver(
  owner: Owner,
  server: Server,
  reason: TakeOver,
  log: (line: string) => void,
): Promise<void> {
  // Whatever can be done before the hello does not count towards the clients' wait.
  owner.memory.share()
  let socket: Socket | undefined
  const ask = async (): Promise<[Exchange, askedAt: number, answer: HandOverMessage]> => {
    socket = (await connectTo(socketPath(server.address))).ref()
    const exchange = new Exchange(socket, 'the old daemon', MAX_PAUSE_MS)
    const askedAt = realNow()
    const release = owner.daemon?.release
    socket.write(hello({ takeOver: reason, release, pid: process.pid, features: FEATURES }))
    return [exchange, askedAt, await exchange.receive()]
  }
  try {
    // Each newer client starts a successor. When the old daemon yields to one of them, it closes the
    // connections whose hellos it has not read. The name's new owner then says whether anything is left to do.
    const [exchange, askedAt, answer] = await ask().catch((error: unknown) => {
      if (reason === 'upgrade' && socket?.destroyed !== false) return ask()
      throw error
    })
    if (answer[0] === 'refused') {
      const code = answer[2] ? 'ERR_CACHE_ALREADY_SERVED' : 'ERR_CACHE_HAND_OVER'
      throw new CacheError(code, `The daemon does not hand over, because ${answer[1]}.`)
    }
    if (answer[0] !== 'begin') throw new Error(`the old daemon sent ${answer[0]}`)
    log('take-over: begun')
    await importAll(exchange, new StateImporter(owner, clockOffset(answer[1], askedAt)))
    log('take-over: received')

    await server.succeed(async (claimFile) => {
      log('take-over: listening')
      // The commit may have come, and the connection may have closed, by the time that `send` looks.
      await exchange.send(['ready', claimFile]).catch(() => {})
      const [type] = await exchange.receive()
      if (type !== 'commit') throw new Error(`the old daemon sent ${type}`)
      log('take-over: committed')
    })
  } catch (cause) {
    if (cause instanceof CacheError) throw cause
    const message = `The hand-over failed, because ${messageOf(cause)}.`
    throw new CacheError('ERR_CACHE_HAND_OVER', message, { cause })
  } finally {
    socket?.destroy()
  }
}

async function importAll(exchange: Exchange, importer: StateImporter): Promise<void> {
  for (;;) {
    const message = await exchange.receive()
    if (message[0] === 'end') return importer.finish()
    if (message[0] === 'sync') await exchange.send(message)
    else importer.add(message)
  }
}
