// Runs the test files side by side: all but those in test/e2e and test/hosts, or the files and folders that are named.
import { spawnSync } from 'node:child_process'
import { readdirSync, statSync } from 'node:fs'
import { createRequire } from 'node:module'
import { availableParallelism } from 'node:os'
import { join } from 'node:path'

/** The largest come first, so that no long file is left to run alone at the end. */
function allFiles() {
  return readdirSync('test', { recursive: true })
    .filter((file) => file.endsWith('.test.js') && !/^(e2e|hosts)/.test(file))
    .map((file) => join('test', file))
    .sort((a, b) => statSync(b).size - statSync(a).size)
}

const given = process.argv.slice(2)
const files = given.some((argument) => /^(\.\/)?test\//.test(argument)) ? [] : allFiles()
// More than the cores, because tests spend much of their time waiting.
const jobs = ['--parallel', '--jobs', String(availableParallelism() + 2)]
const mocha = createRequire(import.meta.url).resolve('mocha/bin/mocha.js')
const { status } = spawnSync(process.execPath, [mocha, ...jobs, ...files, ...given], {
  stdio: 'inherit',
})
process.exitCode = status ?? 1
