/** The commands that read and change entries. */
import { text } from 'node:stream/consumers'
import { inspect } from 'node:util'
import { messageOf } from '../common/errors.js'
import { checkArgument, NAME } from '../common/validate.js'
import { toEntryLine } from '../files/entry-line.js'
import { Mark } from '../protocol/values/codec.js'
import { type Encoded, hasExpired } from '../protocol/values/entry.js'
import { deleteMany, pages, set as setEntry } from '../worker/internal.js'
import { type Command, Exit, Failure, type Flags, OWNER_FLAGS } from './command.js'
import { escaped, jsonLine, print, report } from './output.js'
import { withOwner } from './remote.js'
import { formatCount } from './units.js'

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
        throw new Failure('notFound', `There is no key "${typed}" in the namespace "${namespace}".`)
      }
      const stored = detail.value as Encoded
      const line = toEntryLine(namespace, key, stored, detail)
      if (flags.json) return print(jsonLine(line))
      const isStructured = typeof stored === 'string' && stored[0] === Mark.structured
      if (isStructured) return print(escaped(inspect(client.codec.decode(stored), WHOLE)))
      await print(typeof line.value === 'string' ? escaped(line.value) : jsonLine(line.value))
    }),
}

export const set: Command = {
  summary: 'Set a value. A VALUE of - is read from stdin',
  operands: ['KEY', 'VALUE'],
  flags: [...FLAGS, 'number', 'parse', 'ttl', 'tag'],
  async run([typed, given], flags) {
    const key = keyOf(typed, flags)
    let value: unknown = given === '-' ? await text(process.stdin) : given
    try {
      if (flags.parse) value = JSON.parse(value as string)
    } catch (error) {
      throw new Failure('usage', `With --parse, the value must be JSON: ${messageOf(error)}`)
    }
    const options = { ttl: flags.ttl, tags: flags.tag }
    if (
      !(await withOwner(flags, (remote) => setEntry(remote.client(), 'set', key, value, options)))
    ) {
      throw new Failure(
        'failed',
        "The entry is larger than the namespace's maxEntrySize or maxSize.",
      )
    }
    await report(flags.json, { stored: true }, 'Stored.')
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
      return count
    })
    await report(flags.json, { deleted }, `Deleted ${formatCount(deleted)}.`)
    if (deleted === 0) process.exitCode = Exit.notFound
  },
}

export const keys: Command = {
  summary: 'List keys, the most recently used first',
  operands: [],
  flags: [...FLAGS, 'prefix', 'limit'],
  run: (_args, flags) =>
    withOwner(flags, async (remote) => {
      const { prefix, json } = flags
      let left = flags.limit ?? Infinity
      let separator = ' '
      if (json) await print('[')
      for await (const page of pages(remote.client(), { listing: 'keys', prefix })) {
        const lines = (page!.keys as Array<string | number>).slice(0, left).map((key) => {
          const line = json ? separator + jsonLine(key) : escaped(String(key))
          separator = ','
          return line
        })
        await print(...lines)
        if ((left -= lines.length) === 0) break
      }
      if (json) await print(']')
    }),
}

export const clear: Command = {
  summary: 'Delete all the entries of a namespace',
  operands: [],
  flags: [...FLAGS, 'all'],
  async run(_args, flags) {
    if (flags.all && flags.namespace !== undefined) {
      throw new Failure('usage', 'Give --namespace or --all, not both.')
    }
    const namespace = flags.all ? undefined : (flags.namespace ?? 'default')
    await withOwner({ ...flags, namespace }, async (remote) => {
      const all = await remote.namespaces()
      for (const { name } of all) await remote.client(name).callOrThrow('clear', [])
      const cleared = all.map(({ name }) => name)
      await report(flags.json, { cleared }, `Cleared: ${cleared.join(', ') || 'nothing'}.`)
    })
  },
}
