/** Real processes for a test, in a temp folder of their own, all ended when it is over. */
import { execFileSync, spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { existsSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { createServer } from 'node:net'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { endProcesses, isRunning, isStopped, processesOf, readProc } from './processes.js'
import { gate, until } from './tools.js'
import { wire } from './wire.js'

export const ROOT = join(import.meta.dirname, '../..')
export const ACTOR = join(import.meta.dirname, 'actor.js')

/** No test depends on the machine's being fast, unless it gives a timeout of its own. */
export const PATIENT = { timeout: 20_000, connectTimeout: 20_000 }

let reaper

/** Has reaper.js end a child, or all that is left of a stage, if this process ends before `change` is `'-'`. */
function tellReaper(change, item) {
  if (!reaper) {
    const program = join(import.meta.dirname, 'reaper.js')
    // Detached, so that the Ctrl-C which ends the tests does not end it too.
    reaper = spawn(process.execPath, [program], {
      detached: true,
      stdio: ['pipe', 'ignore', 'ignore'],
      env: {},
    })
    reaper.unref()
    reaper.stdin.unref()
  }
  reaper.stdin.write(`${change}${item}\n`)
}

class Actor {
  #stage
  #call

  constructor(stage, pid, call, socket) {
    this.#stage = stage
    this.#call = call
    this.pid = pid
    this.ended = new Promise((resolve) => socket.on('close', resolve))
  }

  /** Runs `task(state, ...args)` there. It is sent as source, so it sees none of its closure. */
  run(task, ...args) {
    return this.#call(String(task), args)
  }

  /** A cache there, whose methods can be called from here. `use(task)` runs `task(cache, state)`. */
  async cache(options = {}, { open = true } = {}) {
    const index = await this.run(
      async (s, options, open) =>
        s.caches.push(open ? await s.SharedCache.open(options) : new s.SharedCache(options)) - 1,
      { ...PATIENT, ...options },
      open,
    )
    const use = (task, ...args) =>
      this.run(`(s, ...args) => (${task})(s.caches[${index}], s, ...args)`, ...args)
    const method =
      (name) =>
      (...args) =>
        use((cache, s, name, args) => cache[name](...args), name, args)
    const own = { use, actor: this, then: undefined }
    return new Proxy(own, { get: (own, name) => (name in own ? own[name] : method(name)) })
  }

  /** A cluster worker of this process. */
  fork(env) {
    return this.#stage.cast((role) => this.run((s, env) => s.fork(env), { ...env, ...role }))
  }

  thread(env) {
    return this.#stage.cast((role) => this.run((s, env) => s.thread(env), { ...env, ...role }))
  }

  warnings() {
    return this.run((s) => new Promise((resolve) => setImmediate(resolve, s.warnings)))
  }

  signal(name) {
    process.kill(this.pid, name)
  }

  /** Resolves once it no longer runs. */
  async pause() {
    this.signal('SIGSTOP')
    if (existsSync('/proc/self')) await until(() => isStopped(this.pid))
  }

  async kill(signal = 'SIGKILL') {
    this.signal(signal)
    await until(() => !isRunning(this.pid))
  }
}

export class Stage {
  actors = []
  #roles = new Map()
  #pids = new Set()
  #sockets = new Set()
  #server
  #last = 0

  async open() {
    this.directory = mkdtempSync(join(tmpdir(), 'hive-'))
    tellReaper('+', this.directory)
    this.runtime = join(this.directory, 'run')
    const inherited = Object.entries(process.env).filter(([name]) => !/^(HIVECACHE|pm_)/.test(name))
    this.env = {
      ...Object.fromEntries(inherited),
      HIVECACHE_DIR: this.runtime,
      STAGE_SOCKET: join(this.directory, 'control'),
    }
    this.actors = []
    this.#server = createServer((socket) => this.#accept(socket)).listen(this.env.STAGE_SOCKET)
    await once(this.#server, 'listening')
    return this
  }

  #accept(socket) {
    this.#sockets.add(socket)
    const call = wire(socket, (what, ...args) => {
      if (what === 'advance') return this.advance(...args)
      const [role, pid] = args
      const actor = new Actor(this, pid, call, socket)
      // In a pid namespace of its own it says 1, which here is not its pid.
      if (pid !== 1) this.#pids.add(pid)
      this.actors.push(actor)
      void actor.ended.then(() => (this.actors = this.actors.filter((other) => other !== actor)))
      this.#roles.get(role)?.open(actor)
    })
  }

  /** Resolves to the actor that `start(env)` starts. */
  async cast(start) {
    const role = String(++this.#last)
    const arrived = gate()
    this.#roles.set(role, arrived)
    await start({ STAGE_ROLE: role })
    return arrived
  }

  async process({ env, execArgv = [], prefix = [], program = ACTOR } = {}) {
    let child
    const actor = await this.cast((role) => {
      const [command, ...args] = [
        ...prefix,
        process.execPath,
        '--no-warnings',
        ...execArgv,
        program,
      ]
      child = this.spawn(command, args, { env: { ...env, ...role } })
    })
    return Object.assign(actor, { child })
  }

  /** A primary that owns a cache, and its workers. */
  async cluster(count, options) {
    const primary = await this.process(options)
    await primary.run((s) => s.serve().then((server) => void (s.server = server)))
    const workers = await Promise.all(Array.from({ length: count }, () => primary.fork()))
    return { primary, workers }
  }

  /** A daemon that a test can direct. */
  async daemon(name = 'test', serveOptions, options) {
    const daemon = await this.process(options)
    await daemon.run((s, options) => s.serve(options).then((server) => void (s.server = server)), {
      name,
      ...serveOptions,
    })
    return daemon
  }

  /** The child has `output`, and `done`, a promise of `{ code, signal, stdout, stderr }`. */
  spawn(command, args, { env, input, ...options } = {}) {
    const child = spawn(command, args, { cwd: ROOT, ...options, env: { ...this.env, ...env } })
    if (child.pid) this.#pids.add(child.pid)
    // Redis overwrites its environment, so it can be found only by its pid.
    if (child.pid) tellReaper('+', child.pid)
    const output = (child.output = { stdout: '', stderr: '' })
    for (const name in output)
      child[name]?.setEncoding('utf8').on('data', (s) => (output[name] += s))
    child.stdin?.on('error', () => {})
    if (input !== undefined) child.stdin.end(input)
    child.on('exit', () => (this.#pids.delete(child.pid), tellReaper('-', child.pid)))
    child.done = once(child, 'close').then(([code, signal]) => ({ code, signal, ...output }))
    return child
  }

  /** Runs a PM2 command to its end, in a home of this stage's own and with no calls to outside hosts. */
  pm2(...args) {
    return this.pm2In(ROOT, ...args)
  }

  pm2In(cwd, ...args) {
    const env = {
      PM2_HOME: this.file('pm2'),
      PM2_DISCRETE_MODE: 'true',
      PM2_DISABLE_VERSION_CHECK: 'true',
    }
    return this.spawn(process.execPath, [join(ROOT, 'node_modules/pm2/bin/pm2'), ...args], {
      env,
      cwd,
    }).done
  }

  /** Runs a program to its end. In it, `require('hivecache')` is this checkout. */
  script(source, options) {
    const prelude = `require = require('module').createRequire(${JSON.stringify(ACTOR)});`
    const file = this.file(`script-${++this.#last}.cjs`, `${prelude}\n(${source})()`)
    return this.spawn(process.execPath, [file], options).done
  }

  file(name, content) {
    const path = join(this.directory, name)
    if (content !== undefined) writeFileSync(path, content)
    return path
  }

  /** As a cleaner of temp folders would, which leaves a folder that has been refilled meanwhile. */
  emptyRuntime() {
    try {
      rmSync(this.runtime, { recursive: true, force: true })
    } catch (error) {
      if (error.code !== 'ENOTEMPTY') throw error
    }
  }

  /** Blocks the cache's process. `unblock` resolves to a `get` that it makes before its event loop turns. */
  async blockBeforeGet(cache, key) {
    const [blocked, go] = [this.file('blocked'), this.file('go')]
    const reading = cache.use(
      (cache, s, key, blocked, go) => {
        s.require('fs').writeFileSync(blocked, '')
        while (!s.require('fs').existsSync(go)) s.block(5)
        return cache.get(key)
      },
      key,
      blocked,
      go,
    )
    await until(() => existsSync(blocked))
    return { unblock: () => (this.file('go', ''), reading) }
  }

  /** Lets the actor map only so many bytes more than it has. */
  limitAddressSpace({ pid }, bytes) {
    const mapped = 1024 * Number(/VmSize:\s+(\d+)/.exec(readProc(pid, 'status'))[1])
    execFileSync('prlimit', [`--pid=${pid}`, `--as=${mapped + bytes}`])
  }

  /** Moves every actor's clock. */
  async advance(ms) {
    await Promise.all(this.actors.map((actor) => actor.run((s, ms) => s.clock.advance(ms), ms)))
  }

  processes() {
    return processesOf([this.directory])
  }

  daemons() {
    return this.processes().filter((pid) => readProc(pid, 'cmdline').includes('hivecache-daemon'))
  }

  /** Resolves to its pid. A slow start launches a second daemon, which loses and ends. */
  theDaemon() {
    return until(() => {
      const daemons = this.daemons()
      return daemons.length === 1 && daemons[0]
    })
  }

  async close() {
    await endProcesses([this.directory], [...this.#pids])
    this.#pids.clear()
    for (const socket of this.#sockets) socket.destroy()
    this.#server.close()
    rmSync(this.directory, { recursive: true, force: true })
    tellReaper('-', this.directory)
  }
}

/** A stage for each test, or with `shared` one for the whole `describe`. */
export function useStage({ shared = false } = {}) {
  const stage = new Stage()
  ;(shared ? before : beforeEach)(() => stage.open())
  ;(shared ? after : afterEach)(() => stage.close())
  return stage
}

/** Options for a process in namespaces of its own. Only Linux has them, and some containers forbid them. */
export function unshared(test, ...flags) {
  const prefix = ['unshare', '--map-root-user', ...flags]
  if (spawnSync(prefix[0], [...prefix.slice(1), 'true']).status !== 0) test.skip()
  return { prefix }
}
