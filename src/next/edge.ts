/**
 * The handlers for Next's edge runtime, which has no sockets and no files. Next bundles the handlers into
 * middleware and edge routes, so this file may import nothing. Nothing is cached there.
 */

async function refuse(tags: string | string[]): Promise<void> {
  // Early releases of Next 15 call this with no tags, for requests that revalidate nothing.
  if (tags.length === 0) return
  throw new Error(
    'hivecache cannot be reached from the edge runtime, so this revalidation has no effect. ' +
      "Revalidate in a route or an action whose runtime is 'nodejs'.",
  )
}

export class PageHandler {
  revalidateTag = refuse
  async get(): Promise<null> {
    return null
  }
  async set(): Promise<void> {}
  resetRequestCache(): void {}
}

export const functionHandler = {
  updateTags: refuse,
  async get(): Promise<void> {},
  async set(): Promise<void> {},
  async refreshTags(): Promise<void> {},
  getExpiration: async (): Promise<number> => 0,
}
