/**
 * The batch methods. A batch is checked and encoded whole before any of it is sent, so a bad item
 * changes nothing. It then travels in pages, each of which the owner applies in one step.
 */
import { show } from '../../common/errors.js'
import { badArgument, itemsOf, pairsOf, tooMany } from '../../common/iterables.js'
import type { Key } from '../../common/keys.js'
import { MAX_PENDING_BYTES, PAGE_BYTES, PAGE_ITEMS } from '../../common/limits.js'
import type { ReadParams } from '../../protocol/messages.js'
import type { ArgsOf } from '../../protocol/operations.js'
import { byteSize, roughSize, type Stored } from '../../protocol/entry.js'
import { asIs, decoded } from '../caller.js'
import type { Client } from '../client.js'
import { weighArgs } from '../link/request.js'
import { ASK } from '../near/near-reads.js'
import { type AnySetOptions, sizeOf, writeParams } from './call-options.js'

/** Entries to set, as parallel arrays. `params` has one item for all entries, or one for each. */
export type Writes = ArgsOf<'setMany'>

export function getMany(
  client: Client,
  given: unknown,
  params: ReadParams | undefined,
): Promise<unknown[] | undefined> {
  const keys = keysOf(client, given)
  return client.trackPending(async () => {
    const pages = await Promise.all(
      ranges(keys).map(([from, to]) => getPage(client, keys.slice(from, to), params)),
    )
    if (pages.includes(undefined)) return undefined
    return pages.flat().map((stored) => decoded(stored, client))
  }, weighArgs(keys))
}

async function getPage(
  client: Client,
  keys: Key[],
  params: ReadParams | undefined,
): Promise<Array<Stored | undefined> | undefined> {
  // The owner's own process skips the near read, because a request there costs no more.
  const near =
    client.near && !client.channel.direct ? client.near.getMany(client, keys, params) : ASK
  if (near !== ASK) return client.channel.resolve(near)
  const first = await client.channel.call(client, 'getMany', [keys, params], asIs)
  if (!first || first.length === keys.length) return first
  const rest = await getPage(client, keys.slice(first.length), params)
  return rest && first.concat(rest)
}

export function setMany(
  client: Client,
  entries: unknown,
  options: AnySetOptions | undefined,
): Promise<number | undefined> {
  const writes: Writes = [[], [], []]
  const shared = writeParams(client, '', undefined, options)
  client.checkReady()
  let bytes = 0
  for (const pair of itemsOf('entries', pairsOf(entries))) {
    if (!Array.isArray(pair) || pair.length !== 2) {
      throw badArgument(`Each entry must be a [key, value] pair; got ${show(pair)}.`)
    }
    const key = client.key(pair[0])
    const stored = pair[1] === undefined ? undefined : client.encode(key, pair[1])
    bytes += byteSize(key) + byteSize(stored)
    if (bytes > MAX_PENDING_BYTES) throw tooMany(`${MAX_PENDING_BYTES} bytes`)
    writes[0].push(key)
    writes[1].push(stored)
    const size = shared?.size ?? sizeOf(client, key, pair[1], options)
    writes[2].push(size === shared?.size ? shared : { ...shared, size })
  }
  client.checkOpen()
  checkByReference(client, writes)
  return sum(pagesOf(writes).map((page) => client.channel.call(client, 'setMany', page, asIs)))
}

export function deleteMany(client: Client, given: unknown): Promise<number | undefined> {
  const keys = keysOf(client, given)
  client.checkReady()
  return sum(
    ranges(keys).map(([from, to]) =>
      client.channel.call(client, 'deleteMany', [keys.slice(from, to)], asIs),
    ),
  )
}

/**
 * Throws if the store cannot measure one of the values that would be kept by reference. Such values
 * are not encoded, so the client cannot check them itself.
 */
export function checkByReference({ channel, clone }: Client, writes: Writes): void {
  if (channel.direct && !clone) channel.sendOneWay('measure', writes)
}

/**
 * Splits writes into pages. `params` must have one item for each entry. If all the entries of a page
 * have the same params, the page carries them once.
 */
export function pagesOf([keys, values, params]: Writes): Writes[] {
  return ranges(keys, values, params).map(([from, to]) => {
    const own = params.slice(from, to)
    const shared = own.every((each) => each === own[0])
    return [keys.slice(from, to), values.slice(from, to), shared ? [own[0]] : own]
  })
}

export function ranges(
  keys: Key[],
  values: Writes[1] = [],
  params: Writes[2] = [],
): Array<[from: number, to: number]> {
  const found: Array<[number, number]> = []
  let from = 0
  let bytes = 0
  for (let to = 1; to <= keys.length; to++) {
    bytes += roughSize(keys[to - 1]) + roughSize(values[to - 1])
    for (const tag of params[to - 1]?.tags ?? []) bytes += tag.length
    if (to < keys.length && to - from < PAGE_ITEMS && bytes < PAGE_BYTES) continue
    found.push([from, to])
    from = to
    bytes = 0
  }
  return found
}

function sum(pages: Array<Promise<number | undefined>>): Promise<number | undefined> {
  return pages.length === 1 ? pages[0] : Promise.all(pages).then(sumOf)
}

function sumOf(counts: Array<number | undefined>): number | undefined {
  if (counts.includes(undefined)) return undefined
  return (counts as number[]).reduce((total, count) => total + count, 0)
}

function keysOf(client: Client, given: unknown): Key[] {
  const keys = itemsOf('keys', given).map((key) => client.key(key))
  checkBatchBytes(keys)
  return keys
}

export function checkBatchBytes(items: unknown[]): void {
  const total = (size: typeof byteSize): number =>
    items.reduce((n: number, item) => n + size(item), 0)
  // A character takes two bytes at most, so nearly every batch is spared the exact count.
  if (2 * total(roughSize) > MAX_PENDING_BYTES && total(byteSize) > MAX_PENDING_BYTES)
    throw tooMany(`${MAX_PENDING_BYTES} bytes`)
}
