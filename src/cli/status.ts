/** The commands that describe owners. */
import { messageOf } from '../common/errors.js'
import type { NamespaceOverview, OwnerOverview } from '../protocol/messages.js'
import { runtimeDirectory } from '../protocol/transport/address.js'
import { type AppNote, appsOf, describeApp } from '../wiring/app-notes.js'
import { type Command, type Flags, OWNER_FLAGS } from './command.js'
import { escaped, jsonLine, print, table } from './output.js'
import { findAll, type Found } from './owners.js'
import { withOwner } from './remote.js'
import { formatCount, formatDuration, formatShare, formatSize } from '../common/units.js'

interface Listed extends Partial<Omit<OwnerOverview, 'namespaces'>> {
  kind: 'daemon' | 'primary'
  namespaces?: number
  entries?: number
  /** The PM2 apps that a daemon serves. */
  apps?: AppNote[]
  problem?: string
}

export const list: Command = {
  summary: "List this user's owners",
  operands: [],
  flags: ['timeout'],
  async run(_args, flags) {
    const owners = await Promise.all((await findAll(flags)).map((found) => listed(found, flags)))
    if (flags.json) return print(jsonLine(owners))
    if (owners.length === 0) return print(escaped(`No owner is running in ${runtimeDirectory()}.`))
    const rows = owners.map(({ name, kind, pid, uptime, rss, clients, namespaces, entries }) => [
      name ?? '-',
      kind,
      String(pid ?? '-'),
      uptime === undefined ? '-' : formatDuration(uptime),
      ...[clients, namespaces, entries].map((count) =>
        count === undefined ? '-' : formatCount(count),
      ),
      rss === undefined ? '-' : formatSize(rss),
    ])
    const head = ['NAME', 'KIND', 'PID', 'UPTIME', 'CLIENTS', 'NAMESPACES', 'ENTRIES', 'MEMORY']
    const problems = owners.flatMap(({ problem }) => (problem ? escaped(problem) : []))
    const apps = owners.map(({ apps = [] }) => apps.map(describeApp).join(', ') || '-')
    const hasApps = owners.some(({ apps }) => apps?.length)
    if (hasApps) {
      head.splice(1, 0, 'APP')
      rows.forEach((row, i) => row.splice(1, 0, apps[i]))
    }
    await print(...table([head, ...rows], hasApps ? 3 : 2), ...problems)
  },
}

async function listed(found: Found, flags: Flags): Promise<Listed> {
  const { address, welcome } = found
  const kind = address.id.startsWith('d-') ? 'daemon' : 'primary'
  if (!welcome) return { kind, apps: appsOf(address), problem: `${address.id} does not answer.` }
  try {
    const { namespaces, ...owner } = await withOwner(flags, (remote) => remote.overview(), found)
    const entries = namespaces.reduce((sum, { size }) => sum + size, 0)
    const apps = appsOf(address, owner.uptime)
    return { kind, ...owner, namespaces: namespaces.length, entries, apps }
  } catch (error) {
    return {
      kind,
      name: welcome.name,
      pid: welcome.pid,
      apps: appsOf(address),
      problem: messageOf(error),
    }
  }
}

export function headline({ name, pid, uptime, clients, rss }: OwnerOverview): string {
  const who = name === undefined ? 'Cluster primary' : `Daemon "${escaped(name)}"`
  const users = `${clients} ${clients === 1 ? 'client' : 'clients'}`
  return `${who}, pid ${pid}, up ${formatDuration(uptime)}, ${users}, ${formatSize(rss)} resident`
}

export const status: Command = {
  summary: "Show an owner's namespaces, with their counts and bounds",
  operands: [],
  flags: [...OWNER_FLAGS, 'namespace'],
  run: (_args, flags) =>
    withOwner(flags, async (remote) => {
      const overview = { ...(await remote.overview()), namespaces: await remote.namespaces() }
      if (flags.json) return print(jsonLine(overview))
      const head = [
        'NAMESPACE',
        'ENTRIES',
        'MAX',
        'SIZE',
        'MAX SIZE',
        'TTL',
        'HIT RATE',
        'EVICTED',
        'CLIENTS',
      ]
      const rows = overview.namespaces.map(rowOf)
      await print(
        headline(overview),
        '',
        ...(rows.length > 0 ? table([head, ...rows]) : ['No namespaces.']),
        ...readPaths(overview),
      )
    }),
}

/** Which clients read the shared memory, and why the others do not. */
function readPaths({ otherClients }: OwnerOverview): string[] {
  if (!otherClients)
    return ['', 'The owner is of an older release, so all reads go through the socket.']
  if (otherClients.length === 0) return []
  const rows = otherClients.map(({ pid, sharedMemory, sharedMemoryReason }) => [
    String(pid ?? '-'),
    sharedMemory
      ? 'shared memory'
      : `the socket, because ${sharedMemoryReason ?? 'it is still connecting'}`,
  ])
  return ['', ...table([['CLIENT PID', 'READS FROM'], ...rows], 2)]
}

function rowOf(namespace: NamespaceOverview): string[] {
  const { name, size, calculatedSize, hits, misses, evictions, clients, settings } = namespace
  const bound = (value: number, format: (value: number) => string): string =>
    value > 0 && value < Infinity ? format(value) : '-'
  return [
    name,
    formatCount(size),
    bound(settings.max, formatCount),
    formatSize(calculatedSize),
    bound(settings.maxSize, formatSize),
    bound(settings.ttl, formatDuration),
    formatShare(hits, hits + misses),
    formatCount(evictions),
    formatCount(clients),
  ]
}
