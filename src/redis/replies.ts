/** What to do about each of Redis's error replies. docs/redis-errors.md has the table. */
import { messageOf } from '../common/errors.js'

export interface Verdict {
  /**
   * Every action but `fail` is for a reply which proves that no key was changed.
   *
   * - `retry` sends a write again after a pause.
   * - `reconnect` does the same over a fresh connection.
   * - `split` sends each key of the batch by itself.
   * - `load` sends the script's text in place of its digest.
   */
  readonly action: 'retry' | 'reconnect' | 'split' | 'load' | 'fail'
  /** True if the reply is about the command's keys, and the server may well serve others. */
  readonly blamesKeys: boolean
}

const FAIL: Verdict = { action: 'fail', blamesKeys: false }
const RETRY: Verdict = { action: 'retry', blamesKeys: false }
const RECONNECT: Verdict = { action: 'reconnect', blamesKeys: false }
const RETRY_KEYS: Verdict = { action: 'retry', blamesKeys: true }
const SPLIT: Verdict = { action: 'split', blamesKeys: true }

const VERDICTS: Record<string, Verdict | undefined> = {
  READONLY: RECONNECT,
  REDIRECT: RECONNECT,
  MASTERDOWN: RECONNECT,
  NOAUTH: RECONNECT,
  LOADING: RETRY,
  BUSY: RETRY,
  TRYAGAIN: RETRY_KEYS,
  CLUSTERDOWN: RETRY_KEYS,
  ASK: RETRY_KEYS,
  MOVED: { action: 'reconnect', blamesKeys: true },
  CROSSSLOT: SPLIT,
  NOSCRIPT: { action: 'load', blamesKeys: false },
  WRONGTYPE: { action: 'fail', blamesKeys: true },
}

/** Redis 6.2 puts this before the reply to a command inside a script. Redis 7 appends its note. */
const WRAPPER = /^ERR Error running script \(call to \w+\): (?:@user_script: ?\d+: )+-?/

/** The reply's first word, such as `READONLY`. */
export const replyCodeOf = (error: unknown): string =>
  /^[A-Z]+\b/.exec(messageOf(error).replace(WRAPPER, ''))?.[0] ?? ''

/** Anything unknown fails the call, as a lost connection does: the command may have been applied. */
export function verdictOn(error: unknown): Verdict {
  const message = messageOf(error)
  // Redis checks a script's keys before it starts the script. A denial inside it may follow a write.
  if (/^NOPERM .*\bkeys?\b/.test(message) && !message.includes('@user_script')) return SPLIT
  return VERDICTS[replyCodeOf(error)] ?? FAIL
}
