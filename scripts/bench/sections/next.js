/** One Next.js instance that serves a cached page, from hivecache and from Next's own cache. */
import { execFileSync, spawn } from 'node:child_process'
import { mkdirSync, rmSync, writeFileSync } from 'node:fs'
import { Agent, get } from 'node:http'
import { join } from 'node:path'
import { installHosts } from '../../../test/support/hosts.js'
import { freePorts, until } from '../../../test/support/tools.js'
import { printSpeeds } from '../report.js'
import { withScratch } from '../scratch.js'
import { sideBySide } from '../turns.js'

const COMMAND = join(import.meta.dirname, '../../../dist/esm/cli/hivecache.js')
const CONNECTIONS = 16
const CONFIGS = {
  hivecache: `require('hivecache/next').withHivecache(config, { name: 'next', autostart: false })`,
  'next-own': 'config',
}

function build(hosts, peer, next, env) {
  const app = join(hosts, 'built', peer)
  mkdirSync(join(app, 'app'), { recursive: true })
  const files = {
    'next.config.js': `const config = { outputFileTracingRoot: ${JSON.stringify(hosts)} }
      module.exports = ${CONFIGS[peer]}`,
    'app/layout.js': 'export default ({ children }) => <html><body>{children}</body></html>',
    'app/page.js': `export const revalidate = 3600
      export default () => Array.from({ length: 200 }, (_, i) => <p key={i}>Item {i}</p>)`,
  }
  for (const [name, text] of Object.entries(files)) writeFileSync(join(app, name), text)
  execFileSync(process.execPath, [next, 'build'], { cwd: app, env })
  return app
}

/** Resolves to whether the page came from the cache. */
const isHit = (port, agent) =>
  new Promise((resolve, reject) => {
    get({ host: '127.0.0.1', port, agent }, (response) => {
      response.resume().on('end', () => resolve(response.headers['x-nextjs-cache'] === 'HIT'))
    }).on('error', reject)
  })

async function hammer(port, agent, seconds) {
  const start = performance.now()
  const latencies = []
  for (let sentAt = start; sentAt < start + seconds * 1000; sentAt = performance.now()) {
    if (!(await isHit(port, agent))) throw new Error('A page did not come from the cache.')
    latencies.push(performance.now() - sentAt)
  }
  return { calls: latencies.length, start, end: performance.now(), latencies }
}

export async function run(flags) {
  console.log(`\nnext: requests for a cached page, over ${CONNECTIONS} connections`)
  const hosts = installHosts('next16')
  const next = join(hosts, 'node_modules/next/dist/bin/next')
  const peers = Object.keys(CONFIGS)
  const measure = async (directory, children) => {
    const env = { ...process.env, HIVECACHE_DIR: directory, NEXT_TELEMETRY_DISABLED: '1' }
    const launch = (args, cwd) =>
      children.push(spawn(process.execPath, args, { cwd, env, stdio: 'ignore' }))
    launch([COMMAND, 'serve', '--name', 'next'])
    const ports = {}
    // The servers stay up for all rounds, because Next takes long to warm up.
    for (const peer of peers) {
      const app = build(hosts, peer, next, env)
      ;[ports[peer]] = await freePorts(1)
      launch([next, 'start', '-H', '127.0.0.1', '-p', ports[peer]], app)
      await until(() => isHit(ports[peer]).catch(() => false), 60_000)
    }
    return sideBySide({ ...flags, peers }, (peer, _round, use) => {
      const agent = new Agent({ keepAlive: true })
      const drive = (seconds) =>
        Promise.all(Array.from({ length: CONNECTIONS }, () => hammer(ports[peer], agent, seconds)))
      return use({ drive }).finally(() => agent.destroy())
    })
  }
  try {
    return printSpeeds(await withScratch(measure))
  } finally {
    rmSync(join(hosts, 'built'), { recursive: true, force: true })
  }
}
