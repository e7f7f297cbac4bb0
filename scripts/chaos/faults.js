/** Each fault is done to a running world, and leaves it with one daemon and all its clients. */
import {
  NEW_STEPS,
  OLD_STEPS,
  signalAt,
  startCounting,
  startIn,
} from '../../test/support/hand-over.js'
import { isRunning, isStopped } from '../../test/support/processes.js'
import { sleep, until } from '../../test/support/tools.js'

/** In an actor: dies halfway through its next write of frames. */
function dieInMidFrame(s) {
  const { prototype } = s.require('net').Socket
  const { write } = prototype
  prototype.write = function (bytes) {
    if (this === s.control) return write.call(this, bytes)
    write.call(this, bytes.subarray(0, bytes.length >> 1))
    process.kill(process.pid, 'SIGKILL')
  }
}

/** In an actor: dies at the nth call of a function of node:fs. */
function dieAtCall(s, name, nth) {
  const original = s.require('fs')[name]
  s.require('fs')[name] = (...args) =>
    --nth === 0 ? process.kill(process.pid, 'SIGKILL') : original(...args)
  s.require('module').syncBuiltinESMExports()
}

/** In a daemon: signals itself when it has copied half of a value into the shared memory. */
function signalInMidWrite(s, signal) {
  const { latin1Write } = Buffer.prototype
  Buffer.prototype.latin1Write = function (text, at, length) {
    if (this.buffer instanceof SharedArrayBuffer && text.includes('body')) {
      Buffer.prototype.latin1Write = latin1Write
      latin1Write.call(this, text, at, length >> 1)
      process.kill(process.pid, signal)
    }
    return latin1Write.call(this, text, at, length)
  }
}

async function stopFor(actor, ms, meanwhile) {
  await actor.pause()
  await Promise.all([sleep(ms), meanwhile?.()])
  actor.signal('SIGCONT')
}

const death = (actor) => until(() => !isRunning(actor.pid))
const ofClient = (end) => (world) =>
  world.replaceClient((client) => (void end(client), death(client)))
const ofDaemon = (end) => async (world) => {
  await end(world.daemon, world)
  await death(world.daemon)
  await world.startDaemon()
}

function shutDown(daemon) {
  void daemon.run(() => process.exit())
}

/**
 * Replaces the daemon with one that can hand over, and has it do so. `step` is where one of the two is
 * killed, if anywhere. Unless the owner of the moment dies, a witness must lose no call and no count.
 */
const handOver = (step) =>
  ofDaemon(async (daemon, world) => {
    const [old, next] = await Promise.all([world.spawn(), world.spawn()])
    await daemon.kill()
    await startIn(old, { name: 'chaos' })
    await world.checkProgress()
    const victim = step && (OLD_STEPS.includes(step) ? old : next)
    const isCrash = victim === old || step === NEW_STEPS.at(-1)
    const witness = world.random.pick(world.clients)
    if (!isCrash) await witness.run(startCounting, 'chaos')
    if (victim) await signalAt(victim, step, 'SIGKILL')
    const taking = startIn(next, { name: 'chaos', takeOver: 'restart' })
    if (victim) taking.catch(() => {})
    await (victim ? death(victim) : taking)
    if (!isCrash) {
      const { failures, isExact } = await witness.run((s) => s.stopCounting())
      if (failures.length > 0 || !isExact)
        throw new Error(`A hand-over lost a count or failed a call: ${failures[0]}`)
    }
    await Promise.all([old, next].map((actor) => actor.kill().catch(() => death(actor))))
  })

/** A flooder or a daemon that outgrows its small heap dies, which ends the run. */
const flood = (meanwhile) => async (world) => {
  const flooder = await world.spawn()
  const task = async (s, module, length) => (await s.import(module)).flood(length)
  const length = world.random.pick([10, 5000, 400_000])
  await Promise.all([
    flooder.run(task, import.meta.resolve('./traffic.js'), length),
    meanwhile?.(world),
  ])
  await flooder.kill()
}

export const FAULTS = {
  'client floods': flood(),
  'client floods a daemon that stops': flood(async ({ daemon, random }) => {
    await sleep(random.int(200))
    await stopFor(daemon, random.int(300))
  }),
  'client killed': ofClient((client) => client.signal('SIGKILL')),
  'client killed in mid-frame': ofClient((client) => client.run(dieInMidFrame)),
  'client killed in mid-load': ofClient((client) =>
    client.run((s) => void (s.onLoad = () => process.kill(process.pid, 'SIGKILL'))),
  ),
  'client stopped': ({ clients, random }) => stopFor(random.pick(clients), random.int(300)),
  'client stopped across a new owner': (world) =>
    stopFor(world.random.pick(world.clients), 0, () =>
      FAULTS['daemon killed'](world).then(() => sleep(100)),
    ),
  'daemon killed': ofDaemon((daemon) => daemon.signal('SIGKILL')),
  'daemon killed in mid-frame': ofDaemon((daemon) => void daemon.run(dieInMidFrame)),
  'daemon killed in mid-write': ofDaemon((daemon) => void daemon.run(signalInMidWrite, 'SIGKILL')),
  'daemon stopped in mid-write': async ({ daemon, random }) => {
    void daemon.run(signalInMidWrite, 'SIGSTOP')
    await until(() => isStopped(daemon.pid))
    await sleep(random.int(300))
    daemon.signal('SIGCONT')
  },
  'daemon restarted with its snapshot': ofDaemon(shutDown),
  'daemon killed writing its snapshot': ofDaemon(async (daemon, { random }) => {
    await daemon.run(
      dieAtCall,
      ...random.pick([
        ['writeFileSync', 2],
        ['fsyncSync', 1],
        ['fsyncSync', 2],
        ['renameSync', 1],
      ]),
    )
    shutDown(daemon)
  }),
  'daemon killed reading its snapshot': ofDaemon(async (daemon, world) => {
    shutDown(daemon)
    await death(daemon)
    const doomed = await world.spawn()
    await doomed.run(
      dieAtCall,
      ...world.random.pick([
        ['readSync', 4],
        ['fsyncSync', 1],
        ['fsyncSync', 2],
      ]),
    )
    void world.serveIn(doomed)
    await death(doomed)
  }),
  'daemon stopped while a rival starts': (world) =>
    stopFor(world.daemon, world.random.int(300), () => world.expectWinners(0, 1)),
  'daemon handed over': handOver(),
  ...Object.fromEntries(
    [...OLD_STEPS, ...NEW_STEPS].map((step) => [`hand-over killed at "${step}"`, handOver(step)]),
  ),
  'runtime directory emptied': async ({ stage }) => {
    stage.emptyRuntime()
    await sleep(50)
  },
}
