import { writeSync } from 'node:fs'
import { constants } from 'node:os'
import { codeOf, messageOf } from '../common/errors.js'
import { WINDOWS } from '../protocol/transport/address.js'

/**
 * The signals by which supervisors, terminals and nodemon end a process. The kernel drops a signal that
 * pid 1 does not handle, so there only those that always mean a stop are heard.
 */
const SIGNALS: NodeJS.Signals[] = ['SIGTERM', 'SIGINT']
if (WINDOWS) SIGNALS.push('SIGHUP')
else if (process.pid !== 1) SIGNALS.push('SIGHUP', 'SIGQUIT', 'SIGUSR2')

/** All tasks share one listener. Otherwise each would defer to the next, and only the last would run. */
const tasks = new Set<() => void>()
let watchesKill = false

/**
 * Runs `last` when the process exits, or when a signal is about to end it, and returns a function
 * that cancels this. It changes nothing about whether or how the process ends, except that pid 1 ends
 * at SIGTERM and SIGINT as any other process does.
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
  if (process.listenerCount(signal) > 0) {
    // Another listener handles the signal, and may be gone by the next one.
    watchKill()
    return process.nextTick(arm, signal)
  }
  beforeDeath(signal)
  process.kill(process.pid, signal)
}

function beforeDeath(signal: NodeJS.Signals): void {
  runAll()
  // Pid 1 would go on, and its next write would retract the snapshot. Windows cannot raise SIGHUP. The
  // exit code is the one that shells give for the signal.
  if (process.pid === 1 || (WINDOWS && signal === 'SIGHUP'))
    process.exit(128 + constants.signals[signal])
}

/**
 * A listener often tidies up and raises its signal again, as nodemon advises and signal-exit does. If it
 * does so at once, while ours is removed, the process dies inside `process.kill`, with no event before.
 */
function watchKill(): void {
  if (watchesKill) return
  watchesKill = true
  const kill = process.kill.bind(process)
  process.kill = (pid, raised = 'SIGTERM') => {
    const signal = SIGNALS.find((name) => name === raised || constants.signals[name] === raised)
    const isFatal = signal && process.listeners(signal).every((listener) => listener === onSignal)
    if (pid === process.pid && isFatal && tasks.size > 0) beforeDeath(signal)
    return kill(pid, raised)
  }
}
