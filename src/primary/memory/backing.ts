import { MessageChannel, type MessagePort } from 'node:worker_threads'
import { IS_DENO } from '../../common/runtime.js'
import { HEADER_BYTES, MAX_SEGMENTS, Segment } from '../../protocol/memory/layout.js'

/** The source of an arena's memory: private buffers, or the shared file. */
export interface Backing {
  /** Provides `bytes` of memory, starting at segment `number`. Throws if the system has none to give. */
  commit(number: number, bytes: number): Segment
  /** Gives what `commit` provided back to the system. */
  release(number: number, segment: Segment): void
}

/** The most memory to take from malloc. glibc's keeps what is freed, unless that ends its heap. */
export const MAX_MALLOC_BYTES = 16 * 1024 * 1024

type Resizable = new (
  length: number,
  options?: { maxByteLength: number },
) => ArrayBuffer & { resizable: boolean; resize(length: number): void }

let mallocBytes = 0
let closedPort: MessagePort | undefined

/** ArrayBuffers, which only this thread can read. */
export const PRIVATE_BACKING: Backing = {
  // A resizable buffer has a mapping of its own, which ends with it. It is a little slower to use, and
  // Linux allows a process only about as many mappings as there are segments.
  commit(number, bytes) {
    const ownMapping =
      process.platform === 'linux' &&
      mallocBytes + bytes > HEADER_BYTES + MAX_MALLOC_BYTES &&
      number < MAX_SEGMENTS / 2
    const buffer = new (ArrayBuffer as unknown as Resizable)(
      bytes,
      ownMapping ? { maxByteLength: bytes } : undefined,
    )
    if (!ownMapping) mallocBytes += bytes
    return new Segment(buffer, 0, bytes)
  },

  // Transferring a buffer to a closed port frees it at once. Left to the garbage collector, the buffer
  // might never be freed in an idle process.
  release(_number, { bytes }) {
    const buffer = bytes.buffer as InstanceType<Resizable>
    if (!buffer.resizable) mallocBytes -= bytes.length
    // Deno frees nothing on such a transfer.
    else if (IS_DENO) return buffer.resize(0)
    if (!closedPort) (closedPort = new MessageChannel().port1).close()
    closedPort.postMessage(undefined, [buffer])
  },
}
