/** Joins a client to the channel for its owner and namespace, making the link if it is the first. */
import { isMainThread } from 'node:worker_threads'
import { fileOf } from '../protocol/address.js'
import { debug } from '../protocol/debug.js'
import type { Channel } from '../worker/channel.js'
import { Client, type Connect } from '../worker/client.js'
import type { Dialer } from '../worker/connector.js'
import { primaryDialer, threadDialer } from '../worker/dialers.js'
import { DirectChannel } from '../worker/direct-channel.js'
import { Link } from '../worker/link.js'
import { checkCacheOptions } from '../worker/options.js'
import { RemoteChannel } from '../worker/remote-channel.js'
import { host } from './host.js'
import { chooseTarget, type Target } from './target.js'
import { wakeMainThread } from './threads.js'

type Remote = Exclude<Target, { mode: 'local' }>

const links = new Map<string, Link>()
const channels = new Map<string, Channel>()

/** Checks the options, and throws if one is bad. */
export function openClient(options: unknown = {}): Client {
  checkCacheOptions(options)
  return new Client({ ...options }, connect)
}

const connect: Connect = (options) => {
  const namespace = options.namespace ?? 'default'
  const target = chooseTarget(options)
  debug('namespace %j in %s mode', namespace, target.mode)
  return { mode: target.mode, channel: channelTo(target, namespace) }
}

function channelTo(target: Target, namespace: string): Channel {
  const place = target.mode === 'local' ? '' : fileOf(target.address, '')
  return shared(channels, `${place}\0${namespace}`, (forget) => {
    if (target.mode === 'local') return new DirectChannel(host().owner, namespace, forget)
    const link = shared(links, place, (forgetLink) => new Link(dialerFor(target), forgetLink))
    return new RemoteChannel(link, namespace, forget)
  })
}

function dialerFor({ address, pid }: Remote): Dialer {
  return isMainThread ? primaryDialer(address, pid) : threadDialer(address, pid, wakeMainThread)
}

function shared<T>(registry: Map<string, T>, key: string, make: (forget: () => void) => T): T {
  let item = registry.get(key)
  if (!item) registry.set(key, (item = make(() => registry.delete(key))))
  return item
}
