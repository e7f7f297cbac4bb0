/** The files that `dump` writes and `load` reads. */
import { randomUUID } from 'node:crypto'
import {
  closeSync,
  createReadStream,
  fstatSync,
  openSync,
  realpathSync,
  renameSync,
  rmSync,
  statSync,
  unlinkSync,
  writeFileSync,
} from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { messageOf } from '../common/errors.js'
import { Failure } from './command.js'
import { print } from './output.js'

export interface Input {
  readonly name: string
  readonly fd: number
  readonly size: number
}

export const isStandard = (file: string | undefined): file is undefined | '-' =>
  file === undefined || file === '-'

/** Calls `use` with a file that can be read twice. Piped input is first copied to a temporary file. */
export async function withInput<T>(
  file: string | undefined,
  use: (input: Input) => Promise<T>,
): Promise<T> {
  const name = isStandard(file) ? 'the input' : file
  if (file === undefined && process.stdin.isTTY)
    throw new Failure('usage', 'Give a file, or pipe one in.')
  let fd: number
  try {
    if (isStandard(file)) fd = await spool(process.stdin)
    else fd = statSync(file).isFile() ? openSync(file, 'r') : await spool(createReadStream(file))
  } catch (error) {
    throw new Failure('usage', `Cannot read ${name}: ${messageOf(error)}`)
  }
  try {
    return await use({ name, fd, size: fstatSync(fd).size })
  } finally {
    closeSync(fd)
  }
}

async function spool(source: AsyncIterable<Buffer>): Promise<number> {
  // The file has no folder of its own, because Windows may keep an open file's name until it is closed.
  const file = join(tmpdir(), `hivecache-load-${randomUUID()}`)
  const fd = openSync(file, 'wx+', 0o600)
  // Unlink the open file now, so that nothing is left behind however the process ends.
  unlinkSync(file)
  for await (const chunk of source) writeFileSync(fd, chunk)
  return fd
}

/**
 * Writes lines to stdout or to a file. The file is readable only by this user, and replaces an existing
 * one only once it is complete.
 */
export async function withOutput(
  file: string | undefined,
  produce: (write: (lines: string[]) => unknown) => Promise<void>,
): Promise<void> {
  if (isStandard(file)) return produce((lines) => print(...lines))
  const existing = statSync(file, { throwIfNoEntry: false })
  // A device or a pipe cannot be replaced by a rename, so it is written directly.
  const direct = existing && !existing.isFile()
  const target = existing && !direct ? realpathSync(file) : file
  const draft = direct ? file : `${target}.${process.pid}.partial`
  let fd: number
  try {
    fd = openSync(draft, direct ? 'w' : 'wx', 0o600)
  } catch (error) {
    throw new Failure('usage', `Cannot write ${file}: ${messageOf(error)}`)
  }
  if (!direct) process.on('exit', () => rmSync(draft, { force: true }))
  process.on('SIGINT', () => process.exit(130)).on('SIGTERM', () => process.exit(143))
  try {
    await produce((lines) => lines.length > 0 && writeFileSync(fd, `${lines.join('\n')}\n`))
  } finally {
    closeSync(fd)
  }
  if (!direct) renameSync(draft, target)
}
