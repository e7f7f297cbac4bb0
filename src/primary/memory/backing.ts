import { MessageChannel, type MessagePort } from 'node:worker_threads'
import { Segment } from '../../protocol/memory/layout.js'

/** Where an arena's bytes are. */
export interface Backing {
  /** Provides `bytes` from the start of that segment. Throws if the system has none to give. */
  commit(number: number, bytes: number): Segment
  /** Gives what `commit` provided back to the system. */
  release(number: number, segment: Segment): void
}

let closedPort: MessagePort | undefined

/** Plain ArrayBuffers, which only this thread can read. */
export const PRIVATE_BACKING: Backing = {
  commit: (_number, bytes) => new Segment(new ArrayBuffer(bytes), 0, bytes),

  // A buffer that is sent to a closed port is freed at once. An idle process might never collect it.
  release(_number, { bytes }) {
    if (!closedPort) (closedPort = new MessageChannel().port1).close()
    closedPort.postMessage(undefined, [bytes.buffer as ArrayBuffer])
  },
}
