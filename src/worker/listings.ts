/** Listings, which come from the owner a page at a time. */
import type { Page, ScanRules } from '../protocol/messages.js'
import { nextTurn } from '../protocol/timers.js'
import type { Client } from './client.js'

let lastCursor = 0

/** Yields undefined, and ends, if the owner does not answer and `failsafe` is `'resolve'`. */
export async function* pages(
  client: Client,
  rules: ScanRules,
): AsyncGenerator<Page | undefined, void> {
  const cursor = ++lastCursor
  let page: Page | undefined
  try {
    for (page = await client.call('scan', [cursor, rules]); page && !page.done;) {
      yield page
      // In the owner, a loop of calls would never let the other clients in.
      if (client.channel.direct) await nextTurn()
      page = await client.call('scan', [cursor, undefined])
    }
    yield page
  } finally {
    if (!page?.done) client.channel.tell('endScan', [cursor])
  }
}

export async function list<T>(
  client: Client,
  rules: ScanRules,
  itemsOf: (page: Page, client: Client) => T[],
): Promise<T[] | undefined> {
  const items: T[] = []
  for await (const page of pages(client, rules)) {
    if (!page) return undefined
    for (const item of itemsOf(page, client)) items.push(item)
  }
  return items
}

export const keysOf = (page: Page): unknown[] => page.keys

export const valuesOf = (page: Page, { codec }: Client): unknown[] =>
  page.values.map((stored) => codec.decode(stored))

export const entriesOf = (page: Page, { codec }: Client): Array<[unknown, unknown]> =>
  page.keys.map((key, i) => [key, codec.decode(page.values[i])])
