import { codeOf, messageOf } from '../common/errors.js'

/** A provider may give a new password for each connection. Only those still in use can be quoted. */
const MAX_KEPT = 64
/** A server may cut or escape what it quotes, so any run of this many characters of a password is masked. */
const RUN = 4
/** Where a message goes on to quote a command's arguments. */
const QUOTE = /(, with args beginning with:|(?<=\bhello\W+\d\W+auth\b)).*/is
const URL_CREDENTIALS = /(?<=:\/\/)\S*@/g

/** The passwords that a layer's connections have used, which no error may show. */
export class Passwords {
  readonly #known = new Set<string>()

  add(password: string | null | undefined): void {
    if (!password) return
    // A lone surrogate is sent as U+FFFD, and `encodeURIComponent` would throw on it.
    const text = Buffer.from(String(password)).toString()
    for (const form of [text, encodeURIComponent(text)]) {
      this.#known.delete(form)
      this.#known.add(form)
    }
    for (const oldest of this.#known) if (this.#known.size > MAX_KEPT) this.#known.delete(oldest)
  }

  /**
   * Copies an error's message and code, and nothing else: its cause, stack and fields may have a password
   * too. The message of an error reply still starts with Redis's code.
   */
  redact(error: unknown): Error {
    // A refused connection to a host with two addresses is an AggregateError with an empty message.
    const message = messageOf(error) || messageOf((error as AggregateError).errors?.[0])
    const replyCode = /^[A-Z]+ /.exec(message)?.[0] ?? ''
    const rest = message.slice(replyCode.length).replace(QUOTE, '').replace(URL_CREDENTIALS, '***@')
    const shown = rest.split('')
    for (const password of this.#known) {
      const run = Math.min(RUN, password.length)
      for (let i = 0; i + run <= rest.length; i++)
        if (password.includes(rest.slice(i, i + run))) shown.fill('*', i, i + run)
    }
    const masked = shown.join('').replace(/\*{2,}/g, '***')
    return Object.assign(new Error(replyCode + masked), { code: codeOf(error) })
  }
}
