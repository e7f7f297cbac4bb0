import { writeSync } from 'node:fs'
import { codeOf, messageOf } from '../common/errors.js'

const SIGNALS = ['SIGTERM', 'SIGINT'] as const

/**
 * Runs `last` when the process exits, or when a signal is about to end it, and returns a function
 * that cancels this. It changes nothing about whether or how the process ends.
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
  // This listener runs first, and is removed before it runs. Otherwise: another library also ends the
  // process only if it is the sole listener, each defers to the other, and the signal does nothing.
  const onSignal = (signal: NodeJS.Signals): void => {
    // Another listener handles the signal. Listen again, since it may raise the signal after tidying
    // up.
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
