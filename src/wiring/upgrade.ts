/** What a client does when it finds a daemon of an older release: replace it, or say who can. */
import { codeOf, messageOf, show, warn } from '../common/errors.js'
import { RELEASE } from '../common/release.js'
import { wasSelfStarted } from '../daemon/log.js'
import { launchDaemon } from '../daemon/start.js'
import { isOlder } from '../protocol/hand-over.js'
import { type Address, WINDOWS } from '../protocol/transport/address.js'
import { hasFeature, type Welcome } from '../protocol/wire/frames.js'

/** The release that gives none in its welcome. */
const FIRST_RELEASE = '0.1.0'

/** The older daemons that this process has met, so that it acts once for each. */
const met = new Set<string>()

/** `mayStart` is the option `autostart`. */
export function upgradeIfOlder(address: Address, welcome: Welcome, mayStart: boolean): void {
  const { name, pid, release = FIRST_RELEASE } = welcome
  const daemon = `The daemon ${show(name)} (pid ${pid})`
  if (name === undefined || !isOlder(release, RELEASE) || met.has(daemon)) return
  met.add(daemon)
  const advise = (advice: string): void =>
    warn(
      'HIVECACHE_OLD_DAEMON',
      `${daemon} runs hivecache ${release}, and this process ${RELEASE}. It keeps serving. ${advice}`,
    )

  const obstacle = obstacleToHandOver(address, welcome)
  if (obstacle) return advise(obstacle)
  if (!mayStart) return advise('Run `hivecache restart` to replace it with nothing lost.')
  launchDaemon(address, { name, takeOver: 'upgrade' }).catch((error: unknown) => {
    // Another client's successor was first.
    if (codeOf(error) === 'ERR_CACHE_ALREADY_SERVED') return
    advise(`${messageOf(error)} Run \`hivecache restart\` to try again.`)
  })
}

/** Says why the daemon cannot hand over, and what to do instead. Undefined if it can. */
export function obstacleToHandOver(address: Address, welcome: Welcome): string | undefined {
  if (!(welcome.selfStarted ?? wasSelfStarted(address, welcome.pid))) {
    return (
      'It was not started by a client, so restart it through whatever runs it, such as systemd or a ' +
      'container. With a snapshot (`hivecache serve --snapshot FILE`), its entries are kept.'
    )
  }
  if (hasFeature(welcome, 'hand-over') && !WINDOWS) return undefined
  return (
    `${WINDOWS ? 'On Windows a daemon' : 'Its release'} cannot hand its entries over. Once no process ` +
    'of an older release is left, run `hivecache stop`: clients then start a new daemon, with an empty cache.'
  )
}
