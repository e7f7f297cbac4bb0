/**
 * Large buffers for frames, used again. The system maps each new one page by page, which costs more
 * than filling it does. The spares are held weakly, so an idle process gives them back.
 */

/** Below this the allocator keeps spares of its own. */
const MIN_BYTES = 128 * 1024
const MAX_BYTES = 16 * 1024 * 1024
const MAX_SPARES = 4

let spares: Array<WeakRef<Buffer>> = []

/** At least `size` bytes, with whatever was in them. */
export function borrow(size: number): Buffer {
  if (size < MIN_BYTES) return Buffer.allocUnsafeSlow(size)
  for (const [i, spare] of spares.entries()) {
    const buffer = spare.deref()
    // Back-pressure counts the bytes used, so a stuck client must not hold many more than that.
    if (buffer === undefined || buffer.length < size || buffer.length > 2 * size) continue
    spares.splice(i, 1)
    return buffer
  }
  return Buffer.allocUnsafeSlow(size)
}

/** Takes what `borrow` gave, once nothing reads it any more. */
export function giveBack(buffer: Buffer): void {
  if (buffer.length < MIN_BYTES || buffer.length > MAX_BYTES) return
  spares = [new WeakRef(buffer), ...spares.slice(0, MAX_SPARES - 1)]
}
