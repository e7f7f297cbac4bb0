// Installs and builds whatever is missing or out of date, so that one command works on a fresh clone.
import { execSync } from 'node:child_process'
import { existsSync, readdirSync, statSync } from 'node:fs'
import { join } from 'node:path'

const root = join(import.meta.dirname, '..')
const run = (command) => execSync(command, { cwd: root, stdio: 'inherit' })
const changedAt = (path) => statSync(join(root, path), { throwIfNoEntry: false })?.mtimeMs ?? 0

if (!existsSync(join(root, 'node_modules/rolldown'))) run('npm ci --include=dev --ignore-scripts')

const builtAt = changedAt('dist/cjs/package.json')
const sources = ['', '../scripts/bundle.js', ...readdirSync(join(root, 'src'), { recursive: true })]
if (sources.some((file) => changedAt(join('src', file)) >= builtAt)) run('npm run --silent build')
