/** Not `Promise.all`, whose first error would end a turn or a hold with other parts still on their way. */
export async function allEnded(parts: Array<Promise<unknown>>): Promise<void> {
  for (const part of await Promise.allSettled(parts))
    if (part.status === 'rejected') throw part.reason
}
