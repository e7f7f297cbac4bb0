/** A snapshot's bytes, as docs/formats.md describes them. Every released version must stay readable. */
import { createHash } from 'node:crypto'
import { fstatSync, readSync, writeFileSync } from 'node:fs'
import { messageOf, show } from '../../common/errors.js'
import { isMark } from '../../common/marks.js'
import { isKey, isName } from '../../common/validate.js'
import { paramsOf, parseEntry, parseObject, toEntryLine } from '../../files/entry-line.js'
import { readChunks, readLines } from '../../files/lines.js'
import { stampedSettings } from '../../protocol/guards.js'
import { type StampedSettings, withoutPolicy } from '../../protocol/settings.js'
import { entrySize, toEncoded } from '../../protocol/entry.js'
import { Importer } from '../importer.js'
import type { Namespace } from '../namespace.js'
import type { Owner } from '../owner.js'
import { NONE } from '../store/slots.js'

const FORMAT = 'hivecache-snapshot'
const VERSION = 1
const WRITE_CHARACTERS = 1024 * 1024

const trailer = (digest: string): string => `{"sha256":"${digest}"}\n`
const TRAILER_BYTES = trailer('').length + 64

/** Returns the count of entries that could not be written. */
export function writeSnapshot(fd: number, owner: Owner): number {
  const hash = createHash('sha256')
  let skipped = 0
  let text = `${JSON.stringify({ format: FORMAT, version: VERSION })}\n`
  const flush = (): void => {
    hash.update(text)
    writeFileSync(fd, text)
    text = ''
  }
  for (const namespace of owner.namespaces.values()) {
    if (!namespace.exists) continue
    const { name, stamped, store } = namespace
    // Release 0.1.0 refuses the setting, so a return to the default must leave no trace of it.
    const settings = store.settings.policy === 'lru' ? withoutPolicy(stamped) : stamped
    text += `${JSON.stringify({ namespace: name, settings }, infinityAsText)}\n`
    for (let slot = store.table.oldest; slot !== NONE; slot = store.table.slots.newer(slot)) {
      // Leave out the copies from Redis. Otherwise: a client sends its hold on k, writes Redis and is killed,
      // the owner stops before it reads the hold, and the next owner serves the old k to the other clients.
      if (store.table.tagsOf(slot)?.some(isMark)) continue
      const line = lineOf(namespace, slot)
      if (line === undefined) skipped++
      else text += `${line}\n`
      if (text.length >= WRITE_CHARACTERS) flush()
    }
  }
  flush()
  writeFileSync(fd, trailer(hash.digest('hex')))
  return skipped
}

/**
 * Undefined for a key that a snapshot cannot have (an object, or one of compat's longest), and for a value
 * that is kept by reference and cannot be encoded.
 */
function lineOf({ store }: Namespace, slot: number): string | undefined {
  const { table } = store
  const key = table.key(slot)
  if (!isKey(key)) return undefined
  try {
    const detail = { ...store.detail(slot), size: table.sizeOf(slot) }
    return JSON.stringify(toEntryLine(undefined, key, toEncoded(table.value(slot)!), detail))
  } catch {
    return undefined
  }
}

const infinityAsText = (_name: string, value: unknown): unknown =>
  value === Infinity ? 'Infinity' : value

/** Throws an Error with the reason, unless the file is a complete snapshot of a known version. */
export function checkSnapshot(fd: number): void {
  const start = Buffer.alloc(256)
  readSync(fd, start, 0, start.length, 0)
  let header: Record<string, unknown> = {}
  try {
    header = parseObject(start.toString().split('\n')[0])
  } catch {
    // Reported below, like any other file that is not ours.
  }
  if (header.format !== FORMAT) throw new Error('it is not a hivecache snapshot')
  if (header.version !== VERSION) {
    throw new Error(`it has version ${show(header.version)}, and this hivecache reads ${VERSION}`)
  }

  const end = Math.max(fstatSync(fd).size - TRAILER_BYTES, 0)
  const hash = createHash('sha256')
  for (const chunk of readChunks(fd, end)) hash.update(chunk)
  const last = Buffer.alloc(TRAILER_BYTES)
  readSync(fd, last, 0, TRAILER_BYTES, end)
  if (last.toString() !== trailer(hash.digest('hex'))) throw new Error('its checksum is wrong')
}

/**
 * Loads a file that has passed `checkSnapshot`, and returns the count of entries loaded. A namespace
 * that has already been written to gets no entries, because the write may have deleted one of them. If
 * this throws, none of the file's entries stay in the stores.
 */
export function readSnapshot(fd: number, owner: Owner): number {
  const filled = new Map<Namespace, Importer>()
  // The wall clock is read last, so that no entry gains time.
  const [now, wallTime] = [performance.now(), Date.now()]
  let namespace: Namespace | undefined
  let count = 0
  for (const { number, text } of readLines(fd)) {
    try {
      const fields = parseObject(text)
      if (number === 1 || 'sha256' in fields) continue
      if ('settings' in fields) {
        if (!isName(fields.namespace)) throw new Error('it names no namespace')
        namespace = owner.namespace(fields.namespace)
        namespace.exists = true
        void namespace.restore(parseSettings(fields.settings))
        namespace.wasWritten ||= owner.forgotWrites
        if (!namespace.wasWritten) filled.set(namespace, new Importer(namespace, true))
        continue
      }
      const { key, value, line } = parseEntry(fields)
      if (!namespace) throw new Error('it comes before any namespace')
      const { ttl, age = 0, size = entrySize(key, value), tags } = paramsOf(line, wallTime)
      const attributes = { size, ttl: ttl === Infinity ? 0 : ttl!, start: now - age, tags }
      if (filled.get(namespace)?.add(key, value, attributes)) count++
    } catch (cause) {
      for (const { store } of filled.keys()) void store.clear()
      throw new Error(`line ${number} is bad: ${messageOf(cause)}`, { cause })
    }
  }
  for (const importer of filled.values()) importer.finish()
  return count
}

function parseSettings(written: unknown): StampedSettings {
  const settings: unknown = JSON.parse(JSON.stringify(written), (_name, value: unknown) =>
    value === 'Infinity' ? Infinity : value,
  )
  if (!stampedSettings(settings)) throw new Error('its settings are not valid')
  return settings
}
