/** The program of a process or thread that a test directs. It ends with its control socket. */
import { clock } from './clock.js'

import cluster from 'node:cluster'
import { createRequire } from 'node:module'
import { connect } from 'node:net'
import { Worker } from 'node:worker_threads'
import * as hivecache from 'hivecache'
import * as tools from './tools.js'
import { wire } from './wire.js'

const gates = new Map()

/** The first argument of every function that a test runs here. It keeps what they put on it. */
const state = {
  ...hivecache,
  ...tools,
  clock,
  caches: [],
  warnings: [],
  require: createRequire(import.meta.url),
  import: (specifier) => import(specifier),
  /** The same gate for the same name. */
  gate: (name) => gates.get(name) ?? gates.set(name, tools.gate()).get(name),
  fork: (env) => void cluster.fork(env).on('error', () => {}),
  thread(env) {
    new Worker(new URL(import.meta.url), { env: { ...process.env, ...env } }).unref()
  },
}

process.on('warning', ({ code, message }) => state.warnings.push({ code, message }))

const socket = connect(process.env.STAGE_SOCKET).on('close', () => process.exit())
state.control = socket
state.director = wire(socket, (source, args) => (0, eval)(`(${source})`)(state, ...args))
void state.director('hello', process.env.STAGE_ROLE, process.pid)
