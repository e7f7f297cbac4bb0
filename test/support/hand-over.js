/** Daemons that hand over, in processes that a test can direct and can halt at any step. */

/** The steps that each side logs, in order. */
export const OLD_STEPS = ['copying', 'frozen', 'sent', 'committing', 'published']
export const NEW_STEPS = ['begun', 'received', 'listening', 'committed']

/**
 * Starts a daemon in the actor as a client would, and resolves when it serves. At each step, it sends
 * itself the signal in `s.signalAt`, if any. The actor exits when the daemon has stopped.
 */
export function startIn(actor, options) {
  return actor.run(async (s, options) => {
    const { Daemon } = await s.import('../../dist/esm/primary/server/daemon.js')
    s.log = []
    const log = (line) => {
      s.log.push(line)
      const signal = s.signalAt?.[/: (\w+)/.exec(line)[1]]
      if (signal) process.kill(process.pid, signal)
    }
    s.daemon = await Daemon.start({ selfStarted: true, log, ...options })
    void s.daemon.stopped.then(() => process.exit())
  }, options)
}

export const signalAt = (actor, step, signal) =>
  actor.run((s, signalAt) => void (s.signalAt = signalAt), { [step]: signal })

/**
 * In an actor: counts up without a break, in four lanes, until `s.stopCounting()`. That resolves to the
 * failures, and whether each number came exactly once and was read back.
 */
export async function startCounting(s, name) {
  const options = { name, namespace: 'witness', autostart: false, failsafe: 'reject' }
  const cache = await s.SharedCache.open({ ...options, timeout: 20_000, connectTimeout: 20_000 })
  const key = `count ${process.pid}`
  const [seen, failures] = [[], []]
  let [goOn, isExact] = [true, true]
  const lane = async () => {
    for (; goOn; await s.sleep(1)) {
      try {
        const count = await cache.incr(key)
        seen.push(count)
        if (!((await cache.get(key)) >= count)) isExact = false
      } catch (error) {
        failures.push(error.message)
      }
    }
  }
  const lanes = s.range(4, lane)
  s.stopCounting = async () => {
    // Some calls must be made after whatever the test did.
    const before = seen.length
    await s.until(() => seen.length > before + 20)
    goOn = false
    await Promise.all(lanes)
    isExact &&= seen.sort((a, b) => a - b).every((count, i) => count === i + 1)
    isExact &&= (await cache.take(key)) === seen.length
    await cache.close()
    return { failures, isExact }
  }
}
