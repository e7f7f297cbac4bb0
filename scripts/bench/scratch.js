import { once } from 'node:events'
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'

/** Calls `use(directory, children)`. The folder and the processes put in the list end with it, or with us. */
export async function withScratch(use, parent = tmpdir()) {
  const directory = mkdtempSync(join(parent, 'hivecache-bench-'))
  const children = []
  const cleanUp = () => {
    for (const child of children) child.kill('SIGKILL')
    rmSync(directory, { recursive: true, force: true, maxRetries: 3 })
  }
  process.on('exit', cleanUp)
  try {
    return await use(directory, children)
  } finally {
    process.off('exit', cleanUp)
    const running = children.filter((child) => child.exitCode === null && !child.signalCode)
    cleanUp()
    await Promise.all(running.map((child) => once(child, 'exit')))
  }
}
