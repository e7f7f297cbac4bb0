#!/usr/bin/env node
/** The `hivecache` command. docs/cli.md is its manual. */
import { codeOf, messageOf } from '../common/errors.js'
import { RELEASE } from '../common/release.js'
import { type Command, Exit, exitCodeOf, Failure } from './command.js'
import { dump, load } from './dumps.js'
import { clear, del, get, keys, set } from './entries.js'
import { commandHelp, generalHelp } from './help.js'
import { escaped, hint, jsonLine, print } from './output.js'
import { parseCommandLine } from './parse.js'
import { restart } from './restart.js'
import { serve, stop } from './serve.js'
import { list, status } from './status.js'
import { top } from './top.js'

const COMMANDS = new Map<string, Command>(
  Object.entries({
    serve,
    list,
    status,
    top,
    get,
    set,
    del,
    keys,
    clear,
    dump,
    load,
    restart,
    stop,
  }),
)

async function main(argv: string[]): Promise<void> {
  const { name, flags, args, hints } = parseCommandLine(argv, COMMANDS)
  // The command may yet fail, and with --json its error must then be all that stderr holds.
  if (!flags.json) for (const text of hints) hint(false, text)
  if (flags.version) return print(RELEASE)
  if (flags.help)
    return print(name ? commandHelp(name, COMMANDS.get(name)!) : generalHelp(COMMANDS))
  if (name) return COMMANDS.get(name)!.run(args, flags)
  process.stderr.write(`${generalHelp(COMMANDS)}\n`)
  process.exitCode = Exit.usage
}

process.stdout.on('error', (error: Error) => {
  // A reader such as `head` has closed the pipe, which is not an error.
  if (codeOf(error) === 'EPIPE') process.exit(0)
  process.stderr.write(`hivecache: ${error.message}\n`)
  process.exit(Exit.failed)
})

// A hint that nobody reads must not change the exit code.
process.stderr.on('error', () => {})

const argv = process.argv.slice(2)
main(argv).catch((error: unknown) => {
  const message = messageOf(error)
  const code = error instanceof Failure ? error.kind : codeOf(error)
  const report = argv.includes('--json')
    ? jsonLine({ error: message, code })
    : `hivecache: ${escaped(message)}`
  process.stderr.write(`${report}\n`)
  process.exitCode = exitCodeOf(error)
})
