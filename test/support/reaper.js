/**
 * Outlives a test process, and ends whatever its stages have left if it is interrupted or killed. It reads
 * lines from its stdin: `+` or `-`, and a stage's folder or the pid of a child.
 */
import { rmSync } from 'node:fs'
import { createInterface } from 'node:readline'
import { endProcesses } from './processes.js'

const open = new Set()
for await (const line of createInterface({ input: process.stdin })) {
  if (line[0] === '+') open.add(line.slice(1))
  else open.delete(line.slice(1))
}

const folders = [...open].filter((item) => Number.isNaN(Number(item)))
await endProcesses(folders, [...open].map(Number).filter(Boolean))
for (const folder of folders) rmSync(folder, { recursive: true, force: true })
