/**
 * Waits for all the parts to settle, and then throws the first error. `Promise.all` would reject at
 * once, and the caller would then release its lock or hold while other parts were still running.
 */
export async function allEnded(parts: Array<Promise<unknown>>): Promise<void> {
  for (const part of await Promise.allSettled(parts))
    if (part.status === 'rejected') throw part.reason
}
