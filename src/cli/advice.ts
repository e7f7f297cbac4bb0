/** Sentences that tell what a mistyped name or a misplaced argument was probably meant to be. */
import { nearMatch } from '../common/near-match.js'
import type { OwnerOverview } from '../protocol/messages.js'

const MAX_LISTED = 10

/** Joins the sentences that are present. */
export const sentences = (...parts: Array<string | undefined | false>): string =>
  parts.filter(Boolean).join(' ')

/** Quotes text for a shell, if it needs that. */
export const shellWord = (text: string): string =>
  /^[\w:./@=,+-]+$/.test(text) ? text : `'${text.replaceAll("'", `'\\''`)}'`

export function listOf(items: string[]): string {
  const more = items.length > MAX_LISTED ? ` and ${items.length - MAX_LISTED} more` : ''
  return items.slice(0, MAX_LISTED).join(', ') + more
}

/** For a glob such as Redis's KEYS takes. Undefined if the text has no `*`. */
export function adviseOnPattern(command: 'keys' | 'del', text: string): string | undefined {
  if (!text.includes('*')) return undefined
  const prefix = /^([^*?[]*)\*+$/.exec(text)?.[1]
  const lead = 'There are no patterns.'
  if (prefix === undefined) return `${lead} Use --prefix, or pipe hivecache keys through grep.`
  if (prefix === '') return `${lead} Use hivecache ${command === 'del' ? 'clear' : 'keys'}.`
  return `${lead} Use hivecache ${command} --prefix ${shellWord(prefix)}.`
}

/** For a namespace that is missing or empty: the one that was probably meant, or else the others. */
export function adviseOnNamespace(namespace: string, owner: OwnerOverview): string | undefined {
  const others = owner.namespaces.filter(({ name }) => name !== namespace)
  const names = others.toSorted((a, b) => b.size - a.size).map(({ name }) => name)
  const meant = nearMatch(namespace, names)
  if (meant !== undefined) return `Did you mean -n ${shellWord(meant)}?`
  const isOwner = namespace === owner.name && namespace !== 'default'
  const advice = sentences(
    isOwner && '-n is the namespace; --name is the daemon.',
    names.length > 0 && `Choose another with -n: ${listOf(names.map(shellWord))}.`,
  )
  return advice || undefined
}
