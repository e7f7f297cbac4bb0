/** What becomes of a client's sessions in a hand-over. */
import type { ArgsOf, Operation } from '../../protocol/operations.js'
import { OPERATIONS } from '../../protocol/operations.js'
import { FrameWriter } from '../../protocol/wire/frame-writer.js'
import { FEATURES, FrameType, hasFeature, type Hello } from '../../protocol/wire/frames.js'
import type { Session } from '../session.js'
import type { Cursor } from '../store/cursor.js'

/**
 * An id that no client gives a request. The client ignores the replies, but they show it that the owner is at
 * work, so the calls that wait behind a long listing do not time out.
 */
const UNUSED_ID = 2 ** 31 - 1

type Listing = [handle: number, id: number, cursor: Cursor]

/**
 * Ends the session's leases, and its holds other than those of presence. They only permit a write, so
 * losing one is safe. This must come before the entries are sent, because ending a hold may delete its
 * keys.
 */
export function endPermits({ namespace, peer }: Session): void {
  namespace.leases.endAll()
  namespace.holds.releasePermits(peer)
}

/**
 * The frames that give a successor's connection the same namespaces, subscriptions, presence and listings.
 * A listing's frames are made only as they are read, so the stores must stay until then.
 */
export function reopening(hello: Hello, sessions: Map<number, Session>): Iterable<Buffer> {
  const writer = new FrameWriter()
  const listings: Listing[] = []
  // The client gets no second welcome, and so no offer of the successor's memory.
  const features = FEATURES.filter((name) => name !== 'shared-memory' && hasFeature(hello, name))
  writer.write(FrameType.hello, 0, 0, { ...hello, features, relayed: true })
  for (const [handle, session] of sessions) {
    const request = <Op extends Operation>(op: Op, args: ArgsOf<Op>): void =>
      writer.write(FrameType.request + OPERATIONS[op].code, 0, handle, args)
    const { namespace, peer, settingsBeforeDestroy = {} } = session
    writer.write(FrameType.open, 0, handle, [namespace.name, settingsBeforeDestroy])
    request('subscribe', [namespace.subscribers.topicsOf(peer)])
    for (const [holdId, keys] of namespace.holds.presencesOf(peer))
      request('hold', [holdId, keys, 'share', Infinity])
    for (const [id, cursor] of session.takeCursors()) listings.push([handle, id, cursor])
  }
  return withListings(writer, listings)
}

function* withListings(writer: FrameWriter, listings: Listing[]): Generator<Buffer, void> {
  yield writer.take()
  for (const [handle, id, { params, walk }] of listings) {
    do {
      const args: ArgsOf<'resumeScan'> = [id, params, walk.nextKeys()]
      writer.write(FrameType.request + OPERATIONS.resumeScan.code, UNUSED_ID, handle, args)
      yield writer.take()
    } while (!walk.isDone)
  }
}
