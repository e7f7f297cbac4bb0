/** The PM2 app that this process belongs to, read from the variables that PM2 sets. */
import { existsSync } from 'node:fs'
import { delimiter, dirname, join, parse, resolve, sep } from 'node:path'
import { readText } from '../files/read-text.js'
import { withoutRelease } from './release-folders.js'

export interface Pm2App {
  readonly name: string
  /** The app's folder, as it is shown to users. It is the same for all of the app's releases. */
  readonly folder: string
  /** What tells the app from every other. It is the same for all of its processes and releases. */
  readonly identity: readonly string[]
}

const PACKAGE_MANAGER = /^(npm|npx|pnpm|yarn|corepack)(-cli)?$/
const RUNTIME = /^(node|nodejs|bun|deno|tsx|ts-node|nodemon)$/
const SHELL = /^(ba)?sh$/

let known: { variables: string; app: Pm2App } | undefined

/** Undefined outside PM2. */
export function pm2App(): Pm2App | undefined {
  const { pm_id: id, name, namespace = 'default', PM2_HOME: home = '' } = process.env
  if (id === undefined || name === undefined) return undefined
  const { pm_exec_path: script = '', pm_cwd: cwd = '' } = process.env
  // The answer is kept, because it depends on links and files that the next deploy changes.
  const variables = JSON.stringify([home, namespace, name, script, cwd])
  if (known?.variables === variables) return known.app

  const code = script && cwd ? codeOfUnnamedApp(name, script, cwd) : undefined
  // Both folders count: two apps may be started from one folder, or share one program.
  const folders = code === undefined ? [] : [code, cwd].map(appFolder)
  const folder = folders.at(0) ?? appFolder(cwd)
  known = { variables, app: { name, folder, identity: [home, namespace, name, ...folders] } }
  return known.app
}

/** An installed program, such as Next.js's, stands for the app that installed it. */
const appFolder = (folder: string): string =>
  folder && withoutRelease(resolve(`${folder}${sep}`.split(`${sep}node_modules${sep}`)[0] || sep))

/**
 * The folder of the app's code, or undefined if the app has a name of its own. PM2 does not say which it
 * is, so a name counts as PM2's if it is the one that PM2 would have chosen: the script's, without its
 * folder and extension.
 */
function codeOfUnnamedApp(name: string, script: string, cwd: string): string | undefined {
  const program = parse(script).name
  if (name === '.' || name === '..') return script
  if (name.toLowerCase() !== program.toLowerCase()) {
    return SHELL.test(program) ? codeOfCommand(name, cwd) : undefined
  }
  if (PACKAGE_MANAGER.test(program)) {
    const manifest = process.env.npm_package_json
    return manifest ? dirname(manifest) : cwd
  }
  if (RUNTIME.test(program) || SHELL.test(program)) {
    const entry = process.argv.at(1)
    return entry ? projectOf(dirname(entry)) : cwd
  }
  return dirname(script)
}

/**
 * PM2 gives a command line to a shell, names the app as if the line were a path, and does not pass the
 * line on. `npm start` is called "npm start", and `node dist/main.js` is called "main".
 */
function codeOfCommand(name: string, cwd: string): string | undefined {
  const [first, ...rest] = name.split(' ')
  // An app whose script a package manager found was not named after that script.
  const { npm_lifecycle_script: line = '' } = process.env
  if (!line.includes(first) || line.includes('pm2')) {
    // The command of PM2's own child is read too, so that the app's child processes agree with it.
    const pid = readText(process.env.pm_pid_path ?? '').trim()
    const command = pid && readText(`/proc/${pid}/cmdline`)
    const words = [...command.split('\0').slice(1), ...process.argv.slice(1)]
    const file = words.find((word) => word.includes(sep) && parse(word).name === first)
    if (file) return dirname(resolve(cwd, file))
  }
  if (rest.length === 0) return undefined
  const folders = [...(process.env.PATH ?? '').split(delimiter), join(cwd, 'node_modules/.bin')]
  const isCommand = /[=&;]| --?\w/.test(name) || folders.some((bin) => exists(join(bin, first)))
  return isCommand ? cwd : undefined
}

/** The nearest folder with a package.json, or else the folder itself. */
function projectOf(folder: string): string {
  for (let at = folder; at !== dirname(at); at = dirname(at)) {
    if (exists(join(at, 'package.json'))) return at
  }
  return folder
}

/** Under the permission model, `existsSync` throws for a path that has no grant. */
function exists(path: string): boolean {
  try {
    return existsSync(path)
  } catch {
    return false
  }
}
