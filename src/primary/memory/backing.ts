import { MessageChannel, type MessagePort } from 'node:worker_threads'
import { Segment } from '../../protocol/memory/layout.js'

/** The source of an arena's memory: private buffers, or the shared file. */
export interface Backing {
  /** Provides `bytes` of memory, starting at segment `number`. Throws if the system has none to give. */
  commit(number: number, bytes: number): Segment
  /** Gives what `commit` provided back to the system. */
  release(number: number, segment: Segment): void
}

let closedPort: MessagePort | undefined

/** Plain ArrayBuffers, which only this thread can read. */
export const PRIVATE_BACKING: Backing = {
  commit: (_number, bytes) => new Segment(new ArrayBuffer(bytes), 0, bytes),

  // Transferring a buffer to a closed port frees it at once. Left to the garbage collector, the buffer
  // might never be freed in an idle process.
  release(_number, { bytes }) {
    if (!closedPort) (closedPort = new MessageChannel().port1).close()
    closedPort.postMessage(undefined, [bytes.buffer as ArrayBuffer])
  },
}
