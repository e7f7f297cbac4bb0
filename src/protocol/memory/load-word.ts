import { IS_BUN } from '../../common/runtime.js'

const scratch = new Int32Array(new SharedArrayBuffer(4))

/**
 * Bun's optimizing compiler turns `Atomics.load` into an instruction that also writes, which is a SIGSEGV
 * on a read-only mapping. An aligned plain load is atomic too, and the atomics around it keep it in order.
 */
function loadBetweenAtomics(words: Int32Array, index: number): number {
  Atomics.add(scratch, 0, 0)
  const word = words[index]
  Atomics.add(scratch, 0, 0)
  return word
}

/** `Atomics.load`, for memory that this process may only read. */
export const loadWord: (words: Int32Array, index: number) => number = IS_BUN
  ? loadBetweenAtomics
  : (words, index) => Atomics.load(words, index)
