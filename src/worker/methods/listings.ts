/** Listings, which come from the owner a page at a time. */
import { types } from 'node:util'
import { MAX_CURSORS } from '../../common/limits.js'
import { type Charge, charged, Cost, mayGrow, overloaded } from '../../common/pending.js'
import { nextTurn } from '../../common/timers.js'
import type { Page, ScanParams } from '../../protocol/messages.js'
import { asIs, type Failsafe } from '../caller.js'
import type { Client } from '../client.js'
import { weighArgs } from '../link/request.js'

interface PageOptions {
  readonly failsafe?: Failsafe
  /** Given by a listing that has been admitted, and is sure to end. It is charged for the first page. */
  readonly charge?: Charge
  /**
   * True inside `Client.trackPending`, for a listing that keeps its pages. It is charged for them all, and
   * goes on while the client is closing.
   */
  readonly isTracked?: boolean
}

let lastCursor = 0

export const newCursor = (): number => ++lastCursor

/** A page's values take more memory once they are decoded. */
const weighPage = ({ keys, values, details }: Page): number =>
  weighArgs(keys) + 2 * weighArgs([values, details.map(({ value, tags }) => [value, tags])])

/**
 * Yields a listing's pages. If the owner does not answer and `failsafe` is `'resolve'`, it yields
 * undefined and ends.
 */
export async function* pages(
  client: Client,
  params: ScanParams,
  { failsafe = client.failsafe, charge, isTracked = false }: PageOptions = {},
): AsyncGenerator<Page | undefined, void> {
  const { channel } = client
  const cursor = newCursor()
  const count = (page: Page): Page => (charge!.add(weighPage(page)), page)
  const scan = (opening?: ScanParams): Promise<Page | undefined> => {
    if (!isTracked) client.checkOpen()
    const mapResult = charge && (isTracked || opening) ? count : asIs
    return channel.call(client, 'scan', [cursor, opening], mapResult, failsafe)
  }
  if (!charge) client.checkReady()
  // The owner closes its oldest cursor to open one too many. So a listing that comes too late gives its
  // cursor up at once, and succeeds only if it has one page.
  const isExtra = !!charge && ++channel.listings >= MAX_CURSORS
  let page: Page | undefined
  try {
    const first = scan(params)
    if (isExtra) channel.sendOneWay('endScan', [cursor])
    page = await first
    // The size of its pages was unknown when the listing was admitted.
    if (charge && page && !mayGrow()) throw overloaded()
    while (page && !page.done) {
      if (isExtra || (isTracked && !mayGrow())) throw overloaded()
      yield page
      // Calls in the owner's own process never wait for I/O, so this loop would block other clients.
      if (channel.direct) await nextTurn()
      page = await scan()
    }
    yield page
  } finally {
    if (charge) channel.listings--
    if (!page?.done && !isExtra) channel.sendOneWay('endScan', [cursor])
  }
}

export function list<T>(
  client: Client,
  params: ScanParams,
  itemsOf: (page: Page, client: Client) => T[],
): Promise<T[] | undefined> {
  return client.trackPending(async (charge) => {
    const items: T[] = []
    for await (const page of pages(client, params, { charge, isTracked: true })) {
      if (!page) return undefined
      for (const item of itemsOf(page, client)) items.push(item)
    }
    return items
  }, Cost.steps)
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
export function search(
  client: Client,
  oldestFirst: boolean,
  visit: (value: unknown, key: unknown) => unknown,
): Promise<[key: unknown, value: unknown] | undefined> {
  client.checkReady()
  return charged(2 * Cost.steps, async (charge) => {
    for await (const page of pages(client, { listing: 'entries', oldestFirst }, { charge })) {
      if (!page) break
      for (const [i, key] of page.keys.entries()) {
        const value = client.codec.decode(page.values[i])
        const result = visit(value, key)
        if (types.isPromise(result) ? await result : result) return [key, value]
      }
    }
    return undefined
  })
}
