/** Real Redis servers on loopback, which end with their stage. */
import { execFileSync, spawnSync } from 'node:child_process'
import { mkdirSync, readFileSync } from 'node:fs'
import { once } from 'node:events'
import { createServer } from 'node:net'
import { createClient } from 'redis'
import { freePorts, range, until } from './tools.js'

const { status, stdout: version } = spawnSync('redis-server', ['--version'], { encoding: 'utf8' })
const installed = status === 0

export const isRedis6 = installed && version.includes(' v=6.')

/** `describe`, for tests that need redis-server. */
export function describeWithRedis(title, suite) {
  if (installed || process.env.REQUIRE_REDIS) return describe(title, suite)
  console.log(
    `Skipping "${title}": install redis-server (apt install redis-server, brew install redis).`,
  )
  return describe.skip(title, suite)
}

/** A self-signed certificate for 127.0.0.1, as the `tls` option of the functions below. */
export function makeCertificate(stage) {
  const [key, cert] = [stage.file('key.pem'), stage.file('cert.pem')]
  const request = 'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2'
  const names = '-subj /CN=hivecache-test -addext subjectAltName=IP:127.0.0.1'
  execFileSync('openssl', [...`${request} ${names}`.split(' '), '-keyout', key, '-out', cert], {
    stdio: 'pipe',
  })
  return { key, cert, ca: readFileSync(cert, 'utf8') }
}

/** Redis 6.2 has no option for a cluster's bus port, which is always this much higher. */
const BUS_OFFSET = 10_000

async function portBelowFreeBusPort() {
  for (;;) {
    const [busPort] = await freePorts(1)
    const server = createServer().listen(busPort - BUS_OFFSET, '127.0.0.1')
    if (await once(server, 'listening').catch(() => false)) {
      await once(server.close(), 'close')
      return busPort - BUS_OFFSET
    }
  }
}

/** `config` has more arguments for the server. With `sentinel`, the text of its file, it is a Sentinel. */
export async function startRedis(stage, { password, cluster, tls, sentinel, config = [] } = {}) {
  const port = cluster ? await portBelowFreeBusPort() : (await freePorts(1))[0]
  const directory = stage.file(`redis-${port}`)
  mkdirSync(directory)
  const args = sentinel
    ? [stage.file(`sentinel-${port}.conf`, sentinel), '--sentinel']
    : ['--save', '', '--repl-diskless-sync-delay', 0]
  args.push('--port', tls ? 0 : port, '--bind', '127.0.0.1', '--dir', directory, ...config)
  if (tls) {
    args.push('--tls-port', port, '--tls-auth-clients', 'no', '--tls-ca-cert-file', tls.cert)
    args.push('--tls-cert-file', tls.cert, '--tls-key-file', tls.key)
    args.push('--tls-replication', 'yes', '--tls-cluster', 'yes')
  }
  if (cluster) args.push('--cluster-enabled', 'yes')
  if (password) args.push('--requirepass', password)
  const url = `redis${tls ? 's' : ''}://${password ? `:${encodeURIComponent(password)}@` : ''}127.0.0.1:${port}`
  let child

  const redis = {
    url,
    port,
    signal: (name) => child.kill(name),
    async start() {
      child = stage.spawn('redis-server', args.map(String))
      await until(() => {
        if (child.exitCode !== null) throw new Error(`redis-server: ${child.output.stdout}`)
        return /ready to accept connections|\+monitor/i.test(child.output.stdout)
      })
    },
    kill: () => child.kill('SIGKILL') && child.done,
    async command(...args) {
      const client = await createClient({
        url,
        RESP: 2,
        socket: { reconnectStrategy: false, ca: tls?.ca },
      }).connect()
      return client.sendCommand(args.map(String)).finally(() => client.destroy())
    },
  }
  await redis.start()
  return redis
}

export async function startRedisCluster(stage, options) {
  const nodes = []
  for (const i of range(3)) {
    const node = await startRedis(stage, { ...options, cluster: true })
    await node.command('CLUSTER', 'ADDSLOTS', ...range(16_384).slice(i * 5462, (i + 1) * 5462))
    for (const other of nodes) await node.command('CLUSTER', 'MEET', '127.0.0.1', other.port)
    nodes.push(node)
  }
  for (const node of nodes) {
    await until(async () => /cluster_state:ok/.test(await node.command('CLUSTER', 'INFO')), 30_000)
  }
  return nodes
}

/** A Sentinel that monitors the primary as `main`. `primaryPassword` is for the servers. */
export function startSentinel(stage, primary, { primaryPassword, ...options } = {}) {
  const lines = [
    `sentinel monitor main 127.0.0.1 ${primary.port} 1`,
    'sentinel down-after-milliseconds main 2000',
    'sentinel failover-timeout main 5000',
    primaryPassword ? `sentinel auth-pass main ${primaryPassword}` : '',
  ]
  return startRedis(stage, { ...options, sentinel: `${lines.join('\n')}\n` })
}

/** Resolves once the replica has its primary's data and follows its writes. */
export const inSync = (replica) =>
  until(async () => /master_link_status:up/.test(await replica.command('INFO', 'replication')))
