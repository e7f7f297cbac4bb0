/** Reads the entries of a file for `load`: the command's own dump, or a `dump()` saved as JSON. */
import { readSync } from 'node:fs'
import { messageOf, show } from '../common/errors.js'
import { isRecord } from '../common/validate.js'
import { type ParsedEntry, parseEntry, parseObject } from '../files/entry-line.js'
import { type JsonText, readJsonTexts, SplitError } from '../files/json-texts.js'
import type { Input } from './files.js'

export interface FileEntry extends ParsedEntry {
  /** The namespace's `ttl` applies, as `cache.load()` has it for a pair that gives none. */
  readonly inheritsTTL: boolean
}

/** What is wrong with the file, and where. */
export class BadFile extends Error {}

type Fields = Record<string, unknown>

const GZIP_MAGIC = 0x1f8b
const SHAPES = 'a [key, { "value": … }] pair in an array, or a { "key": …, "value": … } object'

/** Yields the entries, least recently used first. `visit` sees each as it is read, and may refuse it. */
export function* readEntries(
  { fd, name }: Input,
  visit: (entry: FileEntry, position: number) => void,
): Generator<FileEntry, void> {
  const bad = (line: number, item: number | undefined, error: unknown): BadFile => {
    const place = item
      ? `Item ${item} of the array, on line ${line} of ${name},`
      : `Line ${line} of ${name}`
    return new BadFile(`${place} is bad: ${messageOf(error).replace(/\.$/, '')}.`)
  }
  const magic = Buffer.alloc(2)
  readSync(fd, magic, 0, 2, 0)
  if (magic.readUInt16BE() === GZIP_MAGIC) {
    throw new BadFile(`Cannot read ${name}: it is compressed. Pipe it through gunzip.`)
  }

  const newestFirst: FileEntry[] = []
  try {
    for (const source of readJsonTexts(fd)) {
      let item, entry
      try {
        item = parse(source)
        entry = toEntry(item)
        visit(entry, source.position)
      } catch (error) {
        throw bad(source.number, source.item, error)
      }
      if (isOldEntry(item)) newestFirst.push(entry)
      else yield entry
    }
  } catch (error) {
    throw error instanceof SplitError ? bad(error.line, undefined, error) : error
  }
  yield* newestFirst.reverse()
}

function parse({ text, item }: JsonText): unknown {
  if (item === undefined) return parseObject(text)
  try {
    return JSON.parse(text!)
  } catch (cause) {
    throw new Error(`it is not JSON (${messageOf(cause)})`, { cause })
  }
}

/** lru-cache 6 and `hivecache/compat` dump `{ k, v, e }`, with the most recently used first. */
const isOldEntry = (item: unknown): boolean => isRecord(item) && 'k' in item && 'v' in item

function toEntry(item: unknown): FileEntry {
  if (Array.isArray(item) && item.length === 2 && isRecord(item[1]) && 'value' in item[1]) {
    return { ...parseEntry(fromPair(item[0], item[1])), inheritsTTL: item[1].ttl === undefined }
  }
  if (isRecord(item) && item.format === 'hivecache-snapshot') {
    throw new Error('it starts a snapshot, not a dump. Open it with serve --snapshot')
  }
  if (!isRecord(item) || !('key' in item || 'value' in item || isOldEntry(item))) {
    throw new Error(`it must be ${SHAPES}, not ${show(item)}`)
  }
  return { ...parseEntry(isOldEntry(item) ? fromOldEntry(item) : item), inheritsTTL: false }
}

/** JSON writes null for a `ttl` of Infinity, and for the `start` of NaN that lru-cache may dump. */
function fromPair(key: unknown, { value, ttl, start, size, tags, ...rest }: Fields): Fields {
  refuseFields(rest)
  if (start && typeof start !== 'number') {
    throw new Error(`its start must be milliseconds since 1970, not ${show(start)}`)
  }
  const expires = ttl && start && typeof ttl === 'number' ? (start as number) + ttl : undefined
  const given = Object.entries({ ttl: ttl ?? undefined, expires, size, tags })
  return { key, value, ...Object.fromEntries(given.filter(([, field]) => field !== undefined)) }
}

function fromOldEntry({ k: key, v: value, e: expires, ...rest }: Fields): Fields {
  refuseFields(rest)
  return expires ? { key, value, expires } : { key, value }
}

function refuseFields(fields: Fields): void {
  for (const name in fields) throw new Error(`it has the unknown field ${show(name)}`)
}
