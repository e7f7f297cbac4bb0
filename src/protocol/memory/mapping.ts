/**
 * Maps a window of the owner's memory file into a SharedArrayBuffer.
 *
 * V8 gives a growable buffer pages of its own, and unmaps them when it frees the buffer. The file is
 * mapped over those pages, so the mapping lives exactly as long as any view of it. No view can
 * dangle, which would be a SIGSEGV, and a worker thread that is terminated leaks no mapping. V8 also
 * leaves a shared buffer out of the external memory by which it times its collections.
 */
import { IS_BUN } from '../../common/runtime.js'
import { spareAddressSpace } from './address-space.js'
import { WINDOW_BYTES } from './layout.js'
import { addressOf, libc } from './libc.js'

export const PROT_READ = 1
export const PROT_READ_WRITE = 3
export const MAP_SHARED = 0x01
const MAP_PRIVATE = 0x02
const MAP_FIXED = 0x10
const MAP_ANONYMOUS = 0x20
const MAP_NORESERVE = 0x4000
const MADV_DONTDUMP = 16

type Growable = new (length: number, options: { maxByteLength: number }) => SharedArrayBuffer

/**
 * Bun returns a freed buffer's pages to its heap as they are, and would put other objects in the file.
 * So there a window is kept from garbage collection until it has been unmapped.
 */
const mappedOnBun = new Set<SharedArrayBuffer>()

/**
 * Maps one window of the file. The file must reach to the window's end and must never shrink, because
 * touching a page past its end is a SIGBUS.
 */
export function mapWindow(fd: number, window: number, protection: number): SharedArrayBuffer {
  if (spareAddressSpace() < WINDOW_BYTES) throw new Error('ulimit leaves too little address space')
  const buffer = new (SharedArrayBuffer as Growable)(WINDOW_BYTES, { maxByteLength: WINDOW_BYTES })
  const start = startOf(buffer)
  libc('mmap', start, WINDOW_BYTES, protection, MAP_SHARED | MAP_FIXED, fd, window * WINDOW_BYTES)
  if (IS_BUN) mappedOnBun.add(buffer)
  // Leave the window out of core dumps, which would put the keys and values on a disk.
  libc('madvise', start, WINDOW_BYTES, MADV_DONTDUMP)
  return buffer
}

/** Unmaps the file now, without waiting for garbage collection. The buffer then reads as zeros. */
export function unmapWindow(buffer: SharedArrayBuffer, protection: number): void {
  const flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE | MAP_FIXED
  try {
    libc('mmap', startOf(buffer), WINDOW_BYTES, IS_BUN ? PROT_READ_WRITE : protection, flags, -1, 0)
    mappedOnBun.delete(buffer)
  } catch {
    // The mapping then ends when the buffer is garbage collected, or on Bun with the process.
  }
}

const startOf = (buffer: SharedArrayBuffer): number => addressOf(new Uint8Array(buffer, 0, 1))
