import { mkdirSync, writeFileSync } from 'node:fs'
import { Session } from 'node:inspector/promises'
import { dirname } from 'node:path'

/** Writes a CPU profile of each process for the time that `work` takes, and nothing else. */
export async function profiled({ owner, workers }, prefix, work) {
  const processes = [['owner', owner], ...workers.map((worker, i) => [`worker${i + 1}`, worker])]
  mkdirSync(dirname(prefix), { recursive: true })
  for (const [, each] of processes) await each.run(import.meta.url, 'start')
  const result = await work()
  for (const [name, each] of processes) {
    await each.run(import.meta.url, 'stop', `${prefix}-${name}.cpuprofile`)
  }
  return result
}

export async function start(context) {
  context.inspector = new Session()
  context.inspector.connect()
  await context.inspector.post('Profiler.enable')
  await context.inspector.post('Profiler.start')
}

export async function stop({ inspector }, file) {
  const { profile } = await inspector.post('Profiler.stop')
  writeFileSync(file, JSON.stringify(profile))
}
