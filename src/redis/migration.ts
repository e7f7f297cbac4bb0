/**
 * Writes a key whose slot is being moved to another node. Meanwhile both nodes refuse a script that names
 * a value and its lock, unless one node has both, so each step here names one key. The old node serves
 * only the keys that it still has, and the new node all others.
 */
import { Written } from '../protocol/holds.js'
import { ALONE, EXTEND, INCR } from './scripts.js'
import type { Send } from './topologies/topology.js'

/** Gives the reply that `command`, a call of WRITE or INCR for one key, would have given. */
export async function writeInSteps(send: Send, command: string[]): Promise<unknown> {
  const [, text, , name, lock, ...args] = command
  const isCount = text === INCR.text
  const script = isCount ? ALONE.incr : ALONE.write
  const run = (args: string[]): Promise<unknown> => send(['EVAL', script, '1', name, ...args])

  const [token, condition, ...rest] = args
  if (!isCount && condition !== 'always') {
    const writeIfHeld = (): Promise<Written[]> =>
      run([token, 'if-held', ...rest]) as Promise<Written[]>
    const first = await writeIfHeld()
    if (first[0] !== Written.lost) return first
    if ((await send(['GET', lock])) === token) {
      // The lock is intact, but on the other node. Without its old value, the key belongs to the new node.
      await send(['UNLINK', name])
      const second = await writeIfHeld()
      if (second[0] !== Written.lost) return second
      // The lock is still on the old node, so no script can both check it and store the value. The key
      // stays absent, as if Redis had evicted it.
      await send(['EVAL', EXTEND.text, '1', lock, token, '0'])
      return [Written.done, second[1]]
    }
    if (condition === 'if-held') return first
  }

  // The lock goes first, or its holder could overwrite this write. It goes again afterwards, in case it
  // was taken in between. That failure is ignored, because a write that was applied must not be retried.
  await send(['DEL', lock])
  const reply = await run(args)
  await send(['DEL', lock]).catch(() => {})
  return reply
}
