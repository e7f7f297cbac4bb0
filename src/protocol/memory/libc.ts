/** The C functions that shared memory needs, and that Node lacks. Only this file knows of koffi. */
import { getSystemErrorName } from 'node:util'
import { isMainThread } from 'node:worker_threads'
import { messageOf } from '../../common/errors.js'
import { IS_BUN, IS_DENO } from '../../common/runtime.js'
import { loadKoffi } from './load-koffi.cjs'

interface Koffi {
  load(path: null): { func(declaration: string): (...args: unknown[]) => number | bigint }
  address(view: ArrayBufferView): bigint
  errno(): number
}

interface DenoGlobal {
  permissions: { querySync(permission: { name: string }): { state: string } }
}

// These types, and the constants in the files that call `libc`, are right for Linux on x64 and arm64.
const DECLARATIONS = {
  memfd_create: 'int memfd_create(const char *, uint)',
  fallocate: 'int fallocate(int, int, int64_t, int64_t)',
  ftruncate: 'int ftruncate(int, int64_t)',
  fchmod: 'int fchmod(int, uint)',
  fcntl: 'int fcntl(int, int, int)',
  close: 'int close(int)',
  mmap: 'intptr_t mmap(uintptr_t, size_t, int, int, int, int64_t)',
  munmap: 'int munmap(uintptr_t, size_t)',
  madvise: 'int madvise(uintptr_t, size_t, int)',
  sendmsg: 'intptr_t sendmsg(int, uintptr_t, int)',
  recvmsg: 'intptr_t recvmsg(int, uintptr_t, int)',
  // glibc has no function for this system call, so it is made by its number.
  get_robust_list: 'long syscall(long, long, void *, void *)',
  pthread_mutexattr_init: 'int pthread_mutexattr_init(void *)',
  pthread_mutexattr_setpshared: 'int pthread_mutexattr_setpshared(void *, int)',
  pthread_mutexattr_setrobust: 'int pthread_mutexattr_setrobust(void *, int)',
  pthread_mutex_init: 'int pthread_mutex_init(uintptr_t, void *)',
  pthread_mutex_lock: 'int pthread_mutex_lock(uintptr_t)',
  pthread_mutex_unlock: 'int pthread_mutex_unlock(uintptr_t)',
}

type Name = keyof typeof DECLARATIONS

interface Binding {
  readonly koffi: Koffi
  readonly functions: Record<string, (...args: unknown[]) => number | bigint>
}

let binding: Binding | undefined

/**
 * Loads koffi and binds the functions, which takes about 10 ms the first time. Throws an Error with the
 * reason if this process cannot map memory.
 */
export function loadLibc(): Binding {
  if (binding) return binding
  const { platform, arch } = process
  if (platform !== 'linux' || (arch !== 'x64' && arch !== 'arm64')) {
    throw new Error(`shared memory needs Linux on x64 or arm64, and this is ${platform} on ${arch}`)
  }
  // A terminated thread cannot unmap its windows, and on Bun nothing else would: see mapping.ts.
  if (IS_BUN && !isMainThread) throw new Error('on Bun, only the main thread can map memory')
  // Ask first, because Deno would otherwise stop at a prompt.
  const deno = IS_DENO && (Reflect.get(globalThis, 'Deno') as DenoGlobal)
  if (deno && deno.permissions.querySync({ name: 'ffi' }).state !== 'granted') {
    throw new Error('on Deno, shared memory needs --allow-all')
  }
  try {
    const koffi = loadKoffi() as Koffi
    const library = koffi.load(null)
    const functions = Object.entries(DECLARATIONS).map(([name, text]) => [name, library.func(text)])
    return (binding = { koffi, functions: Object.fromEntries(functions) as Binding['functions'] })
  } catch (cause) {
    const [problem] = messageOf(cause).split('\n')
    throw new Error(`the optional dependency koffi cannot be loaded (${problem})`, { cause })
  }
}

/** Calls a C function. If it fails, this throws an Error whose `code` is the errno's name. */
export function libc(name: Name, ...args: unknown[]): number {
  const { koffi, functions } = loadLibc()
  for (;;) {
    const result = Number(functions[name](...args))
    // The pthread functions return their error, where the others return -1 and set errno.
    const errno = name.startsWith('pthread') ? result : result === -1 ? koffi.errno() : 0
    if (errno === 0) return result
    const code = getSystemErrorName(-errno)
    if (code === 'EINTR' && name !== 'close') continue
    throw Object.assign(new Error(`${name} failed with ${code}`), { code })
  }
}

/** The address of the view's first byte. The caller must keep the view alive while it uses the address. */
export function addressOf(view: ArrayBufferView): number {
  return Number(loadLibc().koffi.address(view))
}
