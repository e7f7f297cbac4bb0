/** How long a fresh process takes to load the main entry. */
import { execFileSync } from 'node:child_process'
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join, resolve } from 'node:path'
import { pathToFileURL } from 'node:url'
import { figure, median, printTable } from '../report.js'

const STARTS_A_ROUND = 10

/** For each way to load, the extension of a program that uses it, and its statement. */
const WAYS = {
  import: ['mjs', (root) => `await import("${pathToFileURL(join(root, 'dist/esm/index.js'))}")`],
  require: ['cjs', (root) => `require(${JSON.stringify(join(root, 'dist/cjs/index.js'))})`],
}

export function run({ rounds, baseline }) {
  const roots = [join(import.meta.dirname, '../../..'), ...(baseline ? [resolve(baseline)] : [])]
  const directory = mkdtempSync(join(tmpdir(), 'hivecache-bench-'))
  const results = {}
  try {
    for (const [way, [extension, statement]] of Object.entries(WAYS)) {
      const programs = roots.map((root, index) => {
        const file = join(directory, `${index}.${extension}`)
        const lines = [
          'const start = process.hrtime.bigint()',
          statement(root),
          'const end = process.hrtime.bigint()',
          'console.log(String(end - start))',
        ]
        writeFileSync(file, lines.join('\n'))
        return file
      })
      // The programs take turns, so that the machine's drift falls on both.
      const turns = Array.from({ length: rounds * STARTS_A_ROUND }, () =>
        programs.map((file) => execFileSync(process.execPath, [file], { encoding: 'utf8' }) / 1e6),
      )
      const [ms, baselineMs] = programs.map((_, index) => median(turns.map((turn) => turn[index])))
      results[way] = { ms, baselineMs }
    }
  } finally {
    rmSync(directory, { recursive: true })
  }

  console.log('\nLoading the main entry')
  printTable([
    ['', 'ms', ...(baseline ? ['baseline, ms', 'ratio'] : [])],
    ...Object.entries(results).map(([way, { ms, baselineMs }]) => [
      way,
      figure(ms, 1),
      ...(baseline ? [figure(baselineMs, 1), figure(ms / baselineMs, 2)] : []),
    ]),
  ])
  return results
}
