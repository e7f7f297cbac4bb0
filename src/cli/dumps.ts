/** The commands that move entries to and from JSON Lines, a page at a time. */
import { messageOf } from '../common/errors.js'
import { PAGE_BYTES, PAGE_ITEMS } from '../common/limits.js'
import { formatCount } from '../common/units.js'
import { paramsOf, type ParsedEntry, toEntryLine } from '../files/entry-line.js'
import { decodeWithStandIns } from '../values/codec.js'
import { type Encoded, roughSize } from '../protocol/entry.js'
import { pages, pagesOf } from '../worker/internal.js'
import { type Command, Failure, OWNER_FLAGS } from './command.js'
import { type Input, isStandard, withInput, withOutput } from './files.js'
import { hint, jsonLine, Progress, report } from './output.js'
import { BadFile, type FileEntry, readEntries } from './read-entries.js'
import { type Remote, withOwner } from './remote.js'

export const dump: Command = {
  summary: 'Write the entries of all namespaces, or of one, as JSON Lines',
  operands: ['[FILE]'],
  flags: [...OWNER_FLAGS, 'namespace'],
  run: ([file], flags) =>
    withOwner(flags, async (remote) => {
      const namespaces = await remote.namespaces()
      const total = namespaces.reduce((sum, { size }) => sum + size, 0)
      const progress = new Progress(isStandard(file) && process.stdout.isTTY)
      let dumped = 0
      await withOutput(file, async (write) => {
        for (const { name } of namespaces) {
          const params = { listing: 'details', oldestFirst: true, allowStale: false } as const
          for await (const page of pages(remote.client(name), params)) {
            const lines = page!.details.map((detail, i) =>
              jsonLine(toEntryLine(name, page!.keys[i] as string, detail.value as Encoded, detail)),
            )
            await write(lines)
            progress.update('Dumping', (dumped += lines.length), total)
          }
        }
      }).finally(() => progress.end())
      if (dumped === 0) hint(flags.json, await remote.whyEmpty())
      if (!isStandard(file))
        await report(flags.json, { dumped }, `Dumped ${formatCount(dumped)} entries.`)
    }),
}

export const load: Command = {
  summary:
    'Add the entries of a dump, or of a dump() saved as JSON. If any is bad, nothing changes',
  operands: ['[FILE]'],
  flags: [...OWNER_FLAGS, 'namespace', 'replace'],
  run: ([file], flags) =>
    withOwner(flags, (remote) =>
      withInput(file, async (input) => {
        const progress = new Progress()
        try {
          const namespaces = check(input, progress)
          if (flags.namespace !== undefined && namespaces.size > 1) {
            throw new Failure(
              'usage',
              `${input.name} has several namespaces, so it cannot go into one.`,
            )
          }
          // A failed dump can leave an empty file, and loading that must not empty a cache.
          if (flags.replace && namespaces.size === 0) {
            throw new Failure('usage', `${input.name} has no entries. To delete all, use clear.`)
          }
          // A file that names no namespace goes into the default one, which may be a surprise too.
          const into =
            flags.namespace ??
            (namespaces.has('default') && namespaces.size === 1 ? 'default' : undefined)
          const note = into === undefined ? undefined : await remote.noteIfNew(into)
          const cleared = flags.namespace === undefined ? namespaces : [flags.namespace]
          if (flags.replace)
            for (const name of cleared) await remote.client(name).callOrThrow('clear', [])
          const counts = await send(remote, input, progress)
          progress.end()
          await report(flags.json, counts, summary(counts))
          if (counts.loaded > 0) hint(flags.json, note)
        } finally {
          progress.end()
        }
      }),
    ),
}

function* entriesOf(
  input: Input,
  verb: string,
  progress: Progress,
  check?: (entry: ParsedEntry) => unknown,
): Generator<FileEntry, void> {
  try {
    yield* readEntries(input, (entry, position) => {
      check?.(entry)
      progress.update(verb, position, input.size)
    })
  } catch (error) {
    if (!(error instanceof BadFile)) throw error
    const outcome = check ? 'Nothing was loaded.' : 'The file changed during the load.'
    throw new Failure('usage', `${error.message} ${outcome}`)
  }
}

function checkDecodes({ line, value }: ParsedEntry): void {
  try {
    if (line.type === 'v8') decodeWithStandIns(value as string)
  } catch (cause) {
    throw new Error(`its value cannot be read: ${messageOf(cause)}`, { cause })
  }
}

/** Checks every line before anything is loaded. Returns the namespaces that the file names. */
function check(input: Input, progress: Progress): Set<string> {
  const namespaces = new Set<string>()
  for (const { namespace } of entriesOf(input, 'Checking', progress, checkDecodes)) {
    namespaces.add(namespace ?? 'default')
  }
  return namespaces
}

interface Counts {
  loaded: number
  expired: number
  tooLarge: number
}

async function send(remote: Remote, input: Input, progress: Progress): Promise<Counts> {
  const counts = { loaded: 0, expired: 0, tooLarge: 0 }
  let batch: FileEntry[] = []
  let bytes = 0
  const flush = async (): Promise<void> => {
    if (batch.length === 0) return
    const client = remote.client(remote.flags.namespace ?? batch[0].namespace)
    const [keys, values] = [batch.map(({ key }) => key), batch.map(({ value }) => value)]
    const params = batch.map(({ line, inheritsTTL }) =>
      inheritsTTL ? { ...paramsOf(line), ttl: undefined } : paramsOf(line),
    )
    for (const page of pagesOf([keys, values, params])) {
      const stored = await client.callOrThrow('setMany', page)
      counts.loaded += stored
      counts.tooLarge += page[0].length - stored
    }
    batch = []
    bytes = 0
  }

  for (const entry of entriesOf(input, 'Loading', progress)) {
    if ((entry.line.expires ?? Infinity) <= Date.now()) {
      counts.expired++
      continue
    }
    const isFull = batch.length === PAGE_ITEMS || bytes >= PAGE_BYTES
    if (isFull || entry.namespace !== batch.at(0)?.namespace) await flush()
    batch.push(entry)
    bytes += roughSize(entry.key) + roughSize(entry.value)
  }
  await flush()
  return counts
}

function summary({ loaded, expired, tooLarge }: Counts): string {
  let sentence = `Loaded ${formatCount(loaded)} entries.`
  if (expired > 0) sentence += ` ${formatCount(expired)} had expired.`
  if (tooLarge > 0) sentence += ` ${formatCount(tooLarge)} were too large for their namespace.`
  return sentence
}
