/** Listings, which come from the owner a page at a time. */
import { types } from 'node:util'
import { nextTurn } from '../../common/timers.js'
import type { Page, ScanParams } from '../../protocol/messages.js'
import { asIs } from '../caller.js'
import type { Client } from '../client.js'

let lastCursor = 0

export const newCursor = (): number => ++lastCursor

/**
 * Yields a listing's pages. If the owner does not answer and `failsafe` is `'resolve'`, it yields
 * undefined and ends. Set `isTracked` when this runs inside `Client.trackPending`, so that the
 * listing goes on while the client is closing.
 */
export async function* pages(
  client: Client,
  params: ScanParams,
  { failsafe = client.failsafe, isTracked = false } = {},
): AsyncGenerator<Page | undefined, void> {
  const cursor = newCursor()
  const scan = (opening?: ScanParams): Promise<Page | undefined> => {
    if (!isTracked) client.checkReady()
    return client.channel.call(client, 'scan', [cursor, opening], asIs, failsafe)
  }
  let page: Page | undefined
  try {
    for (page = await scan(params); page && !page.done;) {
      yield page
      // Calls in the owner's own process never wait for I/O, so this loop would block other clients.
      if (client.channel.direct) await nextTurn()
      page = await scan()
    }
    yield page
  } finally {
    if (!page?.done) client.channel.sendOneWay('endScan', [cursor])
  }
}

export function list<T>(
  client: Client,
  params: ScanParams,
  itemsOf: (page: Page, client: Client) => T[],
): Promise<T[] | undefined> {
  return client.trackPending(async () => {
    const items: T[] = []
    for await (const page of pages(client, params, { isTracked: true })) {
      if (!page) return undefined
      for (const item of itemsOf(page, client)) items.push(item)
    }
    return items
  })
}

export const keysOf = (page: Page): unknown[] => page.keys

export const valuesOf = (page: Page, { codec }: Client): unknown[] =>
  page.values.map((stored) => codec.decode(stored))

export const entriesOf = (page: Page, { codec }: Client): Array<[unknown, unknown]> =>
  page.keys.map((key, i) => [key, codec.decode(page.values[i])])

/**
 * Throws on a failure, whatever `failsafe` says, because an early end would look like the last entry.
 */
export async function* iterate(client: Client): AsyncGenerator<[unknown, unknown], void> {
  for await (const page of pages(client, { listing: 'entries' }, { failsafe: 'reject' })) {
    const { keys, values } = page!
    for (let i = 0; i < keys.length; i++) yield [keys[i], client.codec.decode(values[i])]
  }
}

/**
 * Calls and awaits `visit` for each entry until it gives a truthy result, and resolves to that entry.
 */
export async function search(
  client: Client,
  oldestFirst: boolean,
  visit: (value: unknown, key: unknown) => unknown,
): Promise<[key: unknown, value: unknown] | undefined> {
  for await (const page of pages(client, { listing: 'entries', oldestFirst })) {
    if (!page) break
    for (const [i, key] of page.keys.entries()) {
      const value = client.codec.decode(page.values[i])
      const result = visit(value, key)
      if (types.isPromise(result) ? await result : result) return [key, value]
    }
  }
  return undefined
}
