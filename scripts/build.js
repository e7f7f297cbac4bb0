// Compiles src twice, to dist/esm and dist/cjs, and then bundles the core of each. Type errors are left
// to `npm run typecheck`.
import { execFile } from 'node:child_process'
import { chmodSync, rmSync, writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { join } from 'node:path'
import { promisify } from 'node:util'

const root = join(import.meta.dirname, '..')
const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc')
const compile = (project) =>
  promisify(execFile)(process.execPath, [tsc, '--noCheck', '-p', join(root, project)])

rmSync(join(root, 'dist'), { recursive: true, force: true })
try {
  await Promise.all([compile('tsconfig.json'), compile('tsconfig.cjs.json')])
} catch (error) {
  console.error(error.stdout || error.message)
  process.exit(1)
}
await import('./bundle.js')
chmodSync(join(root, 'dist/esm/cli/hivecache.js'), 0o755)
writeFileSync(join(root, 'dist/cjs/package.json'), '{ "type": "commonjs" }\n')
