/** Finding and ending the processes that tests start. */
import { existsSync, readdirSync, readFileSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'

export function readProc(pid, file) {
  try {
    return readFileSync(`/proc/${pid}/${file}`, 'utf8')
  } catch {
    return ''
  }
}

const stateOf = (pid) => /\) (\w)/.exec(readProc(pid, 'stat'))?.[1]

export const isStopped = (pid) => stateOf(pid) === 'T'

export function signal(pid, name) {
  try {
    return process.kill(pid, name)
  } catch {
    return false
  }
}

/** A process whose first thread has ended is a zombie while the others still hold its sockets. */
export const isRunning = (pid) =>
  signal(pid, 0) && (stateOf(pid) !== 'Z' || !/Threads:\s+1\n/.test(readProc(pid, 'status')))

/** Every process that has one of these folders in its environment, which finds daemons and PM2 too. */
export function processesOf(folders) {
  if (!existsSync('/proc/self')) return []
  const isMarked = (pid) =>
    folders.some((folder) => readProc(pid, 'environ').includes(`=${folder}/`))
  const found = readdirSync('/proc').filter((name) => /^\d+$/.test(name) && isMarked(name))
  return found.map(Number).filter(isRunning)
}

/** It looks again until none is left, because PM2 and clients start what has been ended anew. */
export async function endProcesses(folders, pids) {
  for (let tries = 0; tries < 1500; tries++, await sleep(10)) {
    const left = new Set([...processesOf(folders), ...pids.filter(isRunning)])
    if (left.size === 0) return
    for (const pid of left) signal(pid, 'SIGKILL')
  }
  throw new Error(`Some processes of ${folders} would not end.`)
}
