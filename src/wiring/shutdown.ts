import { writeSync } from 'node:fs'
import { constants } from 'node:os'
import { codeOf, messageOf } from '../common/errors.js'

const SIGNALS = ['SIGTERM', 'SIGINT'] as const

/** All tasks share one listener. Otherwise each would defer to the next, and only the last would run. */
const tasks = new Set<() => void>()

/**
 * Runs `last` when the process exits, or when a signal is about to end it, and returns a function
 * that cancels this. It changes nothing about whether or how the process ends, except that pid 1 ends
 * at those signals as any other process does.
 */
export function atShutdown(last: () => void): () => void {
  if (tasks.size === 0) process.on('exit', runAll)
  tasks.add(last)
  SIGNALS.forEach(arm)
  return () => cancel(last)
}

function cancel(task: () => void): void {
  if (!tasks.delete(task) || tasks.size > 0) return
  process.off('exit', runAll)
  for (const signal of SIGNALS) process.off(signal, onSignal)
}

function runAll(): void {
  for (const task of tasks) {
    try {
      task()
    } catch (error) {
      // There is no caller to throw to, and no later tick in which a warning would print.
      writeSync(2, `${codeOf(error) ?? 'hivecache'}: ${messageOf(error)}\n`)
    } finally {
      cancel(task)
    }
  }
}

// The listener runs first, and is removed before it runs. Otherwise: another library also ends the
// process only if it is the sole listener, each defers to the other, and the signal does nothing.
function arm(signal: NodeJS.Signals): void {
  if (tasks.size === 0 || process.listeners(signal).includes(onSignal)) return
  process.prependOnceListener(signal, onSignal)
}

function onSignal(signal: NodeJS.Signals): void {
  // Another listener handles the signal. Listen again, since it may raise the signal after tidying up.
  if (process.listenerCount(signal) > 0) return process.nextTick(arm, signal)
  runAll()
  // The kernel drops a signal that pid 1 does not handle. The process would go on, and its next write
  // would retract the snapshot. The exit code is the one that shells give for the signal.
  if (process.pid === 1) process.exit(128 + constants.signals[signal])
  process.kill(process.pid, signal)
}
