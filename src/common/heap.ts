import { getHeapStatistics } from 'node:v8'

/** The most heap that V8 reserves for its young generation. Node does not report this figure. */
const YOUNG_BYTES = (parseInt(process.versions.node) >= 23 ? 192 : 48) * 1024 * 1024

let bytes: number | undefined

/** Roughly the heap that long-lived data can fill: what `--max-old-space-size` sets. */
export function heapLimit(): number {
  if (bytes === undefined) {
    const total = getHeapStatistics().heap_size_limit
    bytes = Math.max(total - YOUNG_BYTES, total / 4)
  }
  return bytes
}
