/** The commands that read and change entries. */
import { text } from 'node:stream/consumers'
import { inspect } from 'node:util'
import { messageOf } from '../common/errors.js'
import { formatCount, formatExactDuration, parseDuration } from '../common/units.js'
import { checkArgument, NAME } from '../common/validate.js'
import { toEntryLine } from '../files/entry-line.js'
import { decodeWithStandIns } from '../values/codec.js'
import { type Encoded, hasExpired } from '../protocol/entry.js'
import { deleteMany, pages, set as setEntry } from '../worker/internal.js'
import { adviseOnPattern, sentences, shellWord } from './advice.js'
import { type Command, Exit, Failure, type Flags, OWNER_FLAGS } from './command.js'
import { escaped, hint, jsonLine, print, report } from './output.js'
import { type Remote, withOwner } from './remote.js'

const FLAGS: Command['flags'] = [...OWNER_FLAGS, 'namespace']
const WHOLE = {
  depth: null,
  maxArrayLength: null,
  maxStringLength: null,
  breakLength: Infinity,
  compact: true,
}

function keyOf(typed: string, { number }: Flags): string | number {
  if (!number) return typed
  if (typed.trim() !== '' && (typed === 'NaN' || !Number.isNaN(Number(typed)))) return Number(typed)
  throw new Failure('usage', `With --number, a key must be a number, not "${typed}".`)
}

/** Explains why a key is missing, if the cause may be in the command. */
async function whyMissing(
  remote: Remote,
  command: 'keys' | 'del',
  key?: string | number,
): Promise<string | undefined> {
  const empty = await remote.whyEmpty()
  if (empty || typeof key !== 'string') return empty
  if (String(Number(key)) !== key) return adviseOnPattern(command, key)
  const detail = await remote
    .client()
    .callOrThrow('info', [Number(key)])
    .catch(() => undefined)
  return detail && !hasExpired(detail) ? `The number ${key} is a key: add --number.` : undefined
}

/** For `set KEY VALUE EX 60` as in redis-cli, `set KEY VALUE 60`, and a value without its quotes. */
function adviseOnSet([first, second = '']: string[]): string {
  if (/^[ep]x$/i.test(first) && /^\d+$/.test(second)) {
    return `Use --ttl ${second}${/^ex$/i.test(first) ? 's' : 'ms'}.`
  }
  if (second !== '' || parseDuration(first) === undefined) return 'Quote a value that has spaces.'
  return `For a TTL, use --ttl ${/[a-z]/i.test(first) ? shellWord(first) : `${first}s or --ttl ${first}ms`}.`
}

export const get: Command = {
  summary: 'Print a value, with no effect on its entry',
  operands: ['KEY'],
  flags: [...FLAGS, 'number'],
  run: ([typed], flags) =>
    withOwner(flags, async (remote) => {
      const client = remote.client()
      const { namespace } = client.channel
      const key = keyOf(typed, flags)
      const detail = await client.callOrThrow('info', [key])
      if (!detail || hasExpired(detail)) {
        const problem = `There is no key "${typed}" in the namespace "${namespace}".`
        throw new Failure('notFound', sentences(problem, await whyMissing(remote, 'keys', key)))
      }
      const stored = detail.value as Encoded
      const line = toEntryLine(namespace, key, stored, detail)
      if (flags.json) return print(jsonLine(line))
      if (line.type === 'v8')
        return print(escaped(inspect(decodeWithStandIns(stored as string), WHOLE)))
      await print(typeof line.value === 'string' ? escaped(line.value) : jsonLine(line.value))
    }),
}

export const set: Command = {
  summary: 'Set a value. A VALUE of - is read from stdin',
  operands: ['KEY', 'VALUE'],
  flags: [...FLAGS, 'number', 'parse', 'ttl', 'tag'],
  adviseOnExtra: adviseOnSet,
  async run([typed, given], flags) {
    const key = keyOf(typed, flags)
    let value: unknown = given === '-' ? await text(process.stdin) : given
    try {
      if (flags.parse) value = JSON.parse(value as string)
    } catch (error) {
      throw new Failure('usage', `With --parse, the value must be JSON: ${messageOf(error)}`)
    }
    const options = { ttl: flags.ttl, tags: flags.tag }
    const [note, stored] = await withOwner(
      flags,
      async (remote) =>
        [
          await remote.noteIfNew(),
          await setEntry(remote.client(), 'set', key, value, options),
        ] as const,
    )
    if (!stored) {
      throw new Failure(
        'failed',
        "The entry is larger than the namespace's maxEntrySize or maxSize.",
      )
    }
    await report(flags.json, { stored: true }, 'Stored.')
    if (flags.ttl) hint(flags.json, `The TTL is ${formatExactDuration(flags.ttl)}.`)
    hint(flags.json, note)
  },
}

export const del: Command = {
  summary: 'Delete entries by key, by prefix or by tag',
  operands: ['[KEY...]'],
  flags: [...FLAGS, 'number', 'prefix', 'tag'],
  async run(typed, flags) {
    const { prefix, tag: tags = [] } = flags
    // An empty prefix is most likely a shell variable that was not set.
    if (prefix === '') throw new Failure('usage', '--prefix is empty. To delete all, use clear.')
    if (typed.length + tags.length === 0 && prefix === undefined) {
      throw new Failure('usage', 'Give a key, --prefix or --tag.')
    }
    for (const tag of tags) checkArgument('--tag', tag, NAME)
    const keys = typed.map((key) => keyOf(key, flags))
    const deleted = await withOwner(flags, async (remote) => {
      const client = remote.client()
      let count = (await deleteMany(client, keys))!
      if (prefix !== undefined) count += await client.callOrThrow('deleteByPrefix', [prefix])
      for (const tag of tags) count += await client.callOrThrow('deleteByTag', [tag])
      if (count === 0) {
        const why = await whyMissing(remote, 'del', keys.at(0))
        hint(flags.json, why ?? adviseOnPattern('del', prefix ?? ''))
      }
      return count
    })
    await report(flags.json, { deleted }, `Deleted ${formatCount(deleted)}.`)
    if (deleted === 0) process.exitCode = Exit.notFound
  },
}

export const keys: Command = {
  summary: 'List keys, under LRU the most recently used first',
  operands: [],
  flags: [...FLAGS, 'prefix', 'limit'],
  adviseOnExtra([first, ...rest]) {
    // A shell replaces an unquoted pattern with the names of files.
    if (rest.length > 0) return 'To choose keys, use --prefix.'
    const word = shellWord(first)
    return adviseOnPattern('keys', first) ?? `Did you mean --prefix ${word} or -n ${word}?`
  },
  run: (_args, flags) =>
    withOwner(flags, async (remote) => {
      const { prefix, json } = flags
      let left = flags.limit ?? Infinity
      let separator = ' '
      let found = false
      if (json) await print('[')
      for await (const page of pages(remote.client(), { listing: 'keys', prefix })) {
        const lines = (page!.keys as Array<string | number>).slice(0, left).map((key) => {
          const line = json ? separator + jsonLine(key) : escaped(String(key))
          separator = ','
          return line
        })
        found ||= page!.keys.length > 0
        await print(...lines)
        if ((left -= lines.length) === 0) break
      }
      if (json) await print(']')
      if (!found) hint(json, (await remote.whyEmpty()) ?? adviseOnPattern('keys', prefix ?? ''))
    }),
}

export const clear: Command = {
  summary: 'Delete all the entries of a namespace',
  operands: [],
  flags: [...FLAGS, 'all'],
  adviseOnExtra: ([first]) => adviseOnPattern('del', first),
  async run(_args, flags) {
    if (flags.all && flags.namespace !== undefined) {
      throw new Failure('usage', 'Give --namespace or --all, not both.')
    }
    const namespace = flags.all ? undefined : (flags.namespace ?? 'default')
    await withOwner({ ...flags, namespace }, async (remote) => {
      const all = await remote.namespaces()
      const note = flags.all ? undefined : await remote.whyEmpty()
      for (const { name } of all) await remote.client(name).callOrThrow('clear', [])
      const cleared = all.map(({ name }) => name)
      await report(flags.json, { cleared }, `Cleared: ${cleared.join(', ') || 'nothing'}.`)
      hint(flags.json, note)
    })
  },
}
