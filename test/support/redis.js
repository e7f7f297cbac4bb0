/** Real Redis servers on loopback, which end with their stage. */
import { spawnSync } from 'node:child_process'
import { mkdirSync } from 'node:fs'
import { createClient } from 'redis'
import { freePorts, range, until } from './tools.js'

const installed = spawnSync('redis-server', ['--version']).status === 0

/** `describe`, for tests that need redis-server. */
export function describeWithRedis(title, suite) {
  if (installed || process.env.REQUIRE_REDIS) return describe(title, suite)
  console.log(
    `Skipping "${title}": install redis-server (apt install redis-server, brew install redis).`,
  )
  return describe.skip(title, suite)
}

export async function startRedis(stage, { password, cluster } = {}) {
  const [port, busPort] = await freePorts(2)
  const directory = stage.file(`redis-${port}`)
  mkdirSync(directory)
  const args = ['--port', port, '--bind', '127.0.0.1', '--dir', directory, '--save', '']
  if (cluster) args.push('--cluster-enabled', 'yes', '--cluster-port', busPort)
  if (password) args.push('--requirepass', password)
  const url = `redis://${password ? `:${encodeURIComponent(password)}@` : ''}127.0.0.1:${port}`
  let child

  const redis = {
    url,
    port,
    busPort,
    signal: (name) => child.kill(name),
    async start() {
      child = stage.spawn('redis-server', args.map(String))
      await until(() => {
        if (child.exitCode !== null) throw new Error(`redis-server: ${child.output.stdout}`)
        return /ready to accept connections/i.test(child.output.stdout)
      })
    },
    kill: () => child.kill('SIGKILL') && child.done,
    async command(...args) {
      const client = await createClient({
        url,
        RESP: 2,
        socket: { reconnectStrategy: false },
      }).connect()
      return client.sendCommand(args.map(String)).finally(() => client.destroy())
    },
  }
  await redis.start()
  return redis
}

export async function startRedisCluster(stage) {
  const nodes = []
  for (const i of range(3)) {
    const node = await startRedis(stage, { cluster: true })
    await node.command('CLUSTER', 'ADDSLOTSRANGE', i * 5462, Math.min(i * 5462 + 5461, 16_383))
    for (const other of nodes)
      await node.command('CLUSTER', 'MEET', '127.0.0.1', other.port, other.busPort)
    nodes.push(node)
  }
  for (const node of nodes) {
    await until(async () => /cluster_state:ok/.test(await node.command('CLUSTER', 'INFO')), 30_000)
  }
  return nodes
}
