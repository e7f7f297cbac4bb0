/**
 * Joins a client to the channel for its owner and namespace, creating the channel and link if needed.
 */
import { isMainThread } from 'node:worker_threads'
import { debug } from '../common/debug.js'
import { startDaemon } from '../daemon/start.js'
import { fileOf } from '../protocol/transport/address.js'
import type { Channel } from '../worker/channel/channel.js'
import { DirectChannel } from '../worker/channel/direct-channel.js'
import { RemoteChannel } from '../worker/channel/remote-channel.js'
import { Client } from '../worker/client.js'
import type { Dialer } from '../worker/link/connector.js'
import { daemonDialer, primaryDialer, threadDialer } from '../worker/link/dialers.js'
import { Link } from '../worker/link/link.js'
import { checkCacheOptions } from '../worker/options.js'
import { chooseTarget } from './choose-target.js'
import { host } from './host.js'
import type { Target } from './target.js'
import { wakeMainThread } from './threads.js'
import { upgradeIfOlder } from './upgrade.js'

type Remote = Exclude<Target, { mode: 'local' }>

interface SharedLink {
  readonly link: Link
  /** Whether any instance on the link allows the daemon to be started. */
  autostart: boolean
}

const links = new Map<string, SharedLink>()
const channels = new Map<string, Channel>()

/**
 * Throws if an option is bad. If `at` is given, it is the owner to use, whatever the options say, and it
 * is left as it is even if its release is older.
 */
export function openClient(options: unknown = {}, at?: Target): Client {
  checkCacheOptions(options)
  const namespace = options.namespace ?? 'default'
  const target = at ?? chooseTarget(options)
  debug('namespace %j in %s mode', namespace, target.mode)
  return new Client({ ...options }, target.mode, channelTo(target, namespace, !at))
}

function channelTo(target: Target, namespace: string, upgrades: boolean): Channel {
  if (target.mode === 'local') {
    const { owner } = host()
    return shared(
      channels,
      `\0${namespace}`,
      (forget) => new DirectChannel(owner, namespace, forget),
    )
  }
  const place = fileOf(target.address, '')
  const sharedLink = shared(links, place, (forget) => linkTo(target, upgrades, forget))
  if (target.mode === 'daemon') sharedLink.autostart ||= target.autostart
  return shared(
    channels,
    `${place}\0${namespace}`,
    (forget) => new RemoteChannel(sharedLink.link, namespace, forget),
  )
}

function linkTo(target: Remote, upgrades: boolean, forget: () => void): SharedLink {
  const { address } = target
  let dialer: Dialer
  if (target.mode === 'daemon') {
    dialer = daemonDialer(address, target.name, () => {
      if (sharedLink.autostart) startDaemon(address, target.name)
      return sharedLink.autostart
    })
  } else if (isMainThread) {
    dialer = primaryDialer(address, target.pid)
  } else {
    dialer = threadDialer(address, target.pid, wakeMainThread)
  }
  const sharedLink: SharedLink = {
    autostart: false,
    link: new Link(
      dialer,
      () => {
        // The link is now unused, so a connection attempt that is still under way must not start a
        // daemon.
        sharedLink.autostart = false
        forget()
      },
      (welcome) => upgrades && upgradeIfOlder(address, welcome, sharedLink.autostart),
    ),
  }
  return sharedLink
}

function shared<T>(registry: Map<string, T>, key: string, make: (forget: () => void) => T): T {
  let item = registry.get(key)
  if (!item) registry.set(key, (item = make(() => registry.delete(key))))
  return item
}
