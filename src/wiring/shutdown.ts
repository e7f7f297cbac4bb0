import { writeSync } from 'node:fs'
import { codeOf, messageOf } from '../common/errors.js'

const SIGNALS = ['SIGTERM', 'SIGINT'] as const

/**
 * Runs `last` when the process exits, or when a signal is about to end it. Returns what cancels that.
 * It changes nothing about whether or how the process ends.
 */
export function atShutdown(last: () => void): () => void {
  let cancelled = false
  const run = (): void => {
    cancel()
    try {
      last()
    } catch (error) {
      // There is no caller to throw to, and no later tick in which a warning would print.
      writeSync(2, `${codeOf(error) ?? 'hivecache'}: ${messageOf(error)}\n`)
    }
  }
  // It goes first and leaves at once. Otherwise: another library also ends the process only if it is
  // the one listener, each waits for the other, and the signal does nothing.
  const onSignal = (signal: NodeJS.Signals): void => {
    // The application may raise it again when it has tidied up.
    if (process.listenerCount(signal) > 0) return process.nextTick(() => cancelled || arm(signal))
    run()
    process.kill(process.pid, signal)
  }
  const arm = (signal: NodeJS.Signals): unknown => process.prependOnceListener(signal, onSignal)
  const cancel = (): void => {
    cancelled = true
    process.off('exit', run)
    for (const signal of SIGNALS) process.off(signal, onSignal)
  }
  process.on('exit', run)
  SIGNALS.forEach(arm)
  return cancel
}
