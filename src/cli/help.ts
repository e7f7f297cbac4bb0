import { type Command, COMMON_FLAGS, type Flag, FLAGS } from './command.js'
import { table } from './output.js'

const indented = (rows: string[][]): string[] => table(rows, 2).map((line) => `  ${line}`)

export function generalHelp(commands: Map<string, Command>): string {
  const rows = [...commands].map(([name, { operands, summary }]) => [
    [name, ...operands].join(' '),
    summary,
  ])
  return [
    'Usage: hivecache COMMAND [flags]',
    '',
    ...indented(rows),
    '',
    'If one owner is running, commands use it. Otherwise choose with --name or --pid.',
    'hivecache COMMAND --help lists its flags. Every command takes --json.',
    'Exit codes: 0 done, 1 not found, 2 bad usage or input, 3 owner out of reach, 4 other failure.',
  ].join('\n')
}

export function commandHelp(name: string, { operands, summary, flags }: Command): string {
  const rows = [...flags, ...COMMON_FLAGS].map((flag) => {
    const { short, value, help }: Flag = FLAGS[flag]
    return [`${short ? `-${short},` : '   '} --${flag} ${value ?? ''}`, help]
  })
  const usage = `Usage: hivecache ${[name, ...operands].join(' ')} [flags]`
  return [usage, '', `${summary}.`, '', ...indented(rows)].join('\n')
}
