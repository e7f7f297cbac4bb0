/** `node refuse-call.js NUMBER COMMAND...` runs the command under a seccomp filter that fails one system call. */
import assert from 'node:assert/strict'
import { spawnSync } from 'node:child_process'
import { constants } from 'node:os'
import koffi from 'koffi'

const [number, command, ...args] = process.argv.slice(2)
const [PR_SET_SECCOMP, PR_SET_NO_NEW_PRIVS, SECCOMP_MODE_FILTER] = [22, 38, 2]
const [LOAD_WORD, JUMP_IF_EQUAL, RETURN] = [0x20, 0x15, 0x06]
const [FAIL, ALLOW] = [0x50000, 0x7fff0000]
const SKIP_ONE_OTHERWISE = 1 << 24

// An instruction is two words: the operation with its jumps, and an operand.
const instructions = [
  [LOAD_WORD, 0],
  [JUMP_IF_EQUAL | SKIP_ONE_OTHERWISE, Number(number)],
  [RETURN, FAIL | constants.errno.EPERM],
  [RETURN, ALLOW],
]
const words = new Uint32Array(new ArrayBuffer(8 * instructions.length))
words.set(instructions.flat())
const program = BigUint64Array.of(BigInt(instructions.length), koffi.address(words))

const prctl = koffi.load(null).func('int prctl(int, long, void *, long, long)')
assert.equal(prctl(PR_SET_NO_NEW_PRIVS, 1, null, 0, 0), 0)
assert.equal(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, program, 0, 0), 0)
process.exitCode = spawnSync(command, args, { stdio: 'inherit' }).status ?? 1
