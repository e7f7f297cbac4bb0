// Runs the test files side by side: all but those in test/e2e, or the files and folders that are named.
import { spawnSync } from 'node:child_process'
import { createRequire } from 'node:module'
import { availableParallelism } from 'node:os'

const given = process.argv.slice(2)
const namesFiles = given.some((argument) => /^(\.\/)?test\//.test(argument))
const files = namesFiles ? [] : ['test/**/*.test.js', '--ignore', 'test/e2e/**']
// One more than the cores, because tests spend much of their time waiting.
const jobs = ['--parallel', '--jobs', String(availableParallelism() + 1)]
const mocha = createRequire(import.meta.url).resolve('mocha/bin/mocha.js')
const { status } = spawnSync(process.execPath, [mocha, ...jobs, ...files, ...given], {
  stdio: 'inherit',
})
process.exitCode = status ?? 1
