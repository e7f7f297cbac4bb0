/** A small Next.js app, and its build, in a folder that git and the linters ignore. */
import { execFile } from 'node:child_process'
import { cpSync, mkdirSync, rmSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { promisify } from 'node:util'
import { installHosts } from '../support/hosts.js'

/** Each page shows what the file in DATA held when its data was read, and an id of that read. */
const LIB = `
import { existsSync, readFileSync, writeFileSync } from 'node:fs'
export async function read() {
  const { DATA } = process.env
  const text = readFileSync(DATA, 'utf8')
  if (text === 'held') {
    writeFileSync(DATA + '.reached', '')
    while (!existsSync(DATA + '.go')) await new Promise((resolve) => setTimeout(resolve, 10))
  }
  return '[[' + text + ' ' + Math.random().toString(36).slice(2) + ']]'
}`

const page = (tags, extra = '') => `
import { unstable_cache } from 'next/cache'
import { read } from '@/lib'
${extra}
export default async function Page({ params }) {
  const tags = ${tags}
  return <p>{await unstable_cache(read, tags, { tags })()}</p>
}`

const FILES = {
  'lib.js': LIB,
  'jsconfig.json': '{ "compilerOptions": { "paths": { "@/*": ["./*"] } } }',
  'app/layout.js': 'export default ({ children }) => <html><body>{children}</body></html>',
  'app/built/page.js': page(`['built']`),
  'app/untouched/page.js': page(`['untouched']`),
  'app/many/page.js': page(`Array.from({ length: 128 }, (_, i) => 'many' + i)`),
  'app/item/[id]/page.js': page(
    `[(await params).id]`,
    'export const generateStaticParams = () => []',
  ),
  'app/dynamic/page.js': page(`['dynamic']`, `export const dynamic = 'force-dynamic'`),
  'app/static/route.js': `
    import { read } from '@/lib'
    export const dynamic = 'force-static'
    export const GET = async () => new Response(await read())`,
  'app/revalidate/route.js': `
    import { revalidatePath, revalidateTag } from 'next/cache'
    export async function POST(request) {
      const { tag, path, profile = { expire: 0 } } = await request.json()
      if (path) revalidatePath(path)
      else revalidateTag(tag, profile)
      return new Response('done')
    }`,
  'pages/legacy.js': `
    import { read } from '@/lib'
    export const getStaticProps = async () => ({ props: { text: await read() } })
    export default function Page({ text }) { return <p>{text}</p> }`,
  'pages/api/legacy.js': `
    export default async function handle(request, response) {
      await response.revalidate('/legacy')
      response.end('done')
    }`,
}

const SETTINGS = `{
  outputFileTracingRoot: process.env.HOSTS,
  generateBuildId: () => 'the-same-for-all',
  typescript: { ignoreBuildErrors: true },
}`

const BY_VERSION = {
  15: {
    // Next bundles the handlers into what runs on the edge.
    'app/edge/route.js': `
    export const runtime = 'edge'
    export const GET = () => new Response('[[edge 0]]')`,
    'next.config.js': `
      const { withHivecache } = require('hivecache/next')
      module.exports = withHivecache(${SETTINGS}, { namespace: 'shop' })`,
  },
  16: {
    // With "use cache", only middleware may run on the edge.
    'middleware.js': `
      export const config = { matcher: '/edge' }
      export const middleware = () => new Response('[[edge 0]]')`,
    'next.config.ts': `
      import type { NextConfig } from 'next'
      import { withHivecache } from 'hivecache/next'
      const config = async (): Promise<NextConfig> =>
        ({ ...${SETTINGS}, output: 'standalone', experimental: { useCache: true } })
      export default withHivecache(config, { namespace: 'shop' })`,
    'app/function/page.js': `
      import { cacheTag } from 'next/cache'
      import { connection } from 'next/server'
      import { read } from '@/lib'
      async function cached() {
        'use cache'
        cacheTag('function')
        return read()
      }
      export default async function Page() {
        await connection()
        return <p>{await cached()}</p>
      }`,
  },
}

/**
 * Builds the app with `env`, whose DATA names the file that the pages read. Resolves to the build's
 * `output`, the app's folder, Next's `command`, and the `env` that Next needs.
 */
export async function buildApp(version, givenEnv) {
  const hosts = installHosts(`next${version}`)
  const app = join(hosts, 'built')
  rmSync(app, { recursive: true, force: true })
  for (const [name, text] of Object.entries({ ...FILES, ...BY_VERSION[version] })) {
    mkdirSync(dirname(join(app, name)), { recursive: true })
    writeFileSync(join(app, name), text)
  }
  const command = join(hosts, 'node_modules/next/dist/bin/next')
  const env = { NEXT_TELEMETRY_DISABLED: '1', HOSTS: hosts }
  const options = { cwd: app, env: { ...givenEnv, ...env } }
  const args = [command, 'build', ...(version === 15 ? ['--no-lint'] : [])]
  const { stdout, stderr } = await promisify(execFile)(process.execPath, args, options)
  return { app, command, env, output: stdout + stderr }
}

/** Copies standalone output to where no other package can be found. Returns its program. */
export function deploy(app, folder) {
  cpSync(join(app, '.next/standalone'), folder, { recursive: true, verbatimSymlinks: true })
  return join(folder, 'built/server.js')
}
