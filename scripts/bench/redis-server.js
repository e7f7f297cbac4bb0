import { spawn, spawnSync } from 'node:child_process'

/** The version of the redis-server on the PATH, if there is one. */
export function redisVersion() {
  const { stdout } = spawnSync('redis-server', ['--version'], { encoding: 'utf8' })
  return stdout?.match(/ v=(\S+)/)?.[1]
}

/** Starts a server with no persistence, and adds it to `children`. `address` is its arguments for that. */
export function startRedis(directory, children, address) {
  const args = [...address, '--dir', directory, '--save', '']
  const child = spawn('redis-server', args, { stdio: ['ignore', 'pipe', 'inherit'] })
  children.push(child)
  return new Promise((resolve, reject) => {
    let log = ''
    child.stdout.on('data', (text) => {
      log += text
      if (/ready to accept connections/i.test(log)) resolve()
    })
    child.on('error', reject)
    child.on('exit', () => reject(new Error(`redis-server did not start:\n${log}`)))
  })
}
