/**
 * The uses in a report of near reads: a slot and a hash for each, as little-endian 32-bit words. Their bytes
 * travel as one Latin-1 string, which a frame copies whole. An array would be encoded number by number.
 *
 * Only a client that reads the owner's memory sends them, so this format may change with LAYOUT_VERSION.
 */
import { readLatin1 } from '../common/latin1.js'

const USE_BYTES = 8
/** The most uses in one report. */
export const PAGE_USES = 1024

const bytes = Buffer.alloc(PAGE_USES * USE_BYTES)
const view = new DataView(bytes.buffer, bytes.byteOffset)

/** Puts a use at that place in the report that is being made. There is one such report at a time. */
export function putUse(place: number, slot: number, hash: number): void {
  view.setInt32(place * USE_BYTES, slot, true)
  view.setInt32(place * USE_BYTES + 4, hash, true)
}

/** Returns the first `count` uses that have been put. */
export const packUses = (count: number): string => readLatin1(bytes, 0, count * USE_BYTES)

export const isUses = (value: unknown): value is string =>
  typeof value === 'string' && value.length <= bytes.length && value.length % USE_BYTES === 0

/** Passes each use to the table, in order. */
export function applyUses(
  uses: string,
  table: { useReported(slot: number, hash: number): void },
): void {
  for (let at = 0; at < uses.length; at += USE_BYTES)
    table.useReported(wordAt(uses, at), wordAt(uses, at + 4))
}

const wordAt = (text: string, at: number): number =>
  text.charCodeAt(at) |
  (text.charCodeAt(at + 1) << 8) |
  (text.charCodeAt(at + 2) << 16) |
  (text.charCodeAt(at + 3) << 24)
