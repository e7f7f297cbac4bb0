import { spawn, spawnSync } from 'node:child_process'

/** The version of the redis-server on the PATH, if there is one. */
export function redisVersion() {
  const { stdout } = spawnSync('redis-server', ['--version'], { encoding: 'utf8' })
  return stdout?.match(/ v=(\S+)/)?.[1]
}

/** Starts a server with no TCP port and no persistence. */
export function startRedis(directory, socket) {
  const args = ['--port', '0', '--unixsocket', socket, '--dir', directory, '--save', '']
  const child = spawn('redis-server', args, { stdio: ['ignore', 'pipe', 'inherit'] })
  const ready = new Promise((resolve, reject) => {
    let log = ''
    child.stdout.on('data', (text) => {
      log += text
      if (/ready to accept connections/i.test(log)) resolve()
    })
    child.on('error', reject)
    child.on('exit', () => reject(new Error(`redis-server did not start:\n${log}`)))
  })
  return { child, ready }
}
