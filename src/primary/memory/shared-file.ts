/**
 * The file behind shared memory. It is a memfd: it has no path, is never on a disk, and is freed with
 * the last process that has it open or mapped.
 *
 * A robust mutex in its header tells clients that the owner lives. The owner locks it and keeps it
 * locked. If the owner dies, the kernel marks the mutex before it closes the owner's sockets, and so
 * before any successor can take the name. Even a client that was blocked meanwhile sees that.
 */
import { randomBytes } from 'node:crypto'
import { closeSync, openSync, statSync } from 'node:fs'
import type { Duplex } from 'node:stream'
import { debug } from '../../common/debug.js'
import { messageOf } from '../../common/errors.js'
import { clearInterval, setInterval } from '../../common/timers.js'
import { sendFd } from '../../protocol/memory/fd-passing.js'
import {
  LAYOUT_VERSION,
  MAX_SEGMENTS,
  Segment,
  SEGMENT_BYTES,
  WINDOW_BYTES,
  WINDOW_SEGMENTS,
} from '../../protocol/memory/layout.js'
import { libc } from '../../protocol/memory/libc.js'
import {
  MAP_SHARED,
  mapWindow,
  PROT_READ_WRITE,
  unmapWindow,
} from '../../protocol/memory/mapping.js'
import {
  F_ADD_SEALS,
  F_SEAL_SHRINK,
  readClock,
  type MemoryOffer,
} from '../../protocol/memory/offer.js'
import { runSliced, type Work } from '../slices.js'
import type { Backing } from './backing.js'

const MFD_CLOEXEC = 1
const MFD_ALLOW_SEALING = 2
/** FALLOC_FL_PUNCH_HOLE, with the FALLOC_FL_KEEP_SIZE that it needs. */
const PUNCH_HOLE = 3
const PTHREAD_PROCESS_SHARED = 1
const PTHREAD_MUTEX_ROBUST = 1
const MUTEX_BYTES = 64
const SYS_GET_ROBUST_LIST = process.arch === 'arm64' ? 100 : 274
const STRAY_PAGES_CHECK_MS = 1000
const MAX_PAGE_BYTES = 64 * 1024

/**
 * Whether the kernel has this thread's list of robust mutexes, without which it marks none. qemu-user
 * keeps no list, and a seccomp filter may refuse it. glibc locks the mutex all the same.
 */
function hasRobustList(): boolean {
  const head = new BigUint64Array(1)
  try {
    libc('get_robust_list', SYS_GET_ROBUST_LIST, 0, head, new BigUint64Array(1))
  } catch {
    return false
  }
  return head[0] !== 0n
}

export class SharedFile implements Backing {
  readonly #name = `hivecache-${randomBytes(12).toString('hex')}`
  /** Deno's `fs` refuses a descriptor that it has not opened, so only `libc` may use this one. */
  readonly #fd = libc('memfd_create', this.#name, MFD_CLOEXEC | MFD_ALLOW_SEALING)
  readonly #windows: SharedArrayBuffer[] = []
  /** By segment number, the bytes from the segment's start that are committed. */
  readonly #committed = new Int32Array(MAX_SEGMENTS)
  #strayPagesTimer: NodeJS.Timeout | undefined
  /** The mutex's address, while it is locked. */
  #mutex: number | undefined
  #mutexWord = 0

  /** Throws an Error with the reason if the system does not allow shared memory. */
  constructor() {
    try {
      libc('fcntl', this.#fd, F_ADD_SEALS, F_SEAL_SHRINK)
      // Any process that opens the file from now on can only read it.
      libc('fchmod', this.#fd, 0o400)
      this.#lockMutex(this.commit(0, MUTEX_BYTES).words)
    } catch (error) {
      this.close()
      throw error
    }
  }

  offer(): MemoryOffer {
    return {
      layout: LAYOUT_VERSION,
      fd: this.#fd,
      name: this.#name,
      mutexWord: this.#mutexWord,
      ...readClock(),
    }
  }

  /** Sends the client a descriptor through which it can only read. */
  sendTo(socket: Duplex): void {
    const readOnly = openSync(`/proc/self/fd/${this.#fd}`, 'r')
    try {
      sendFd(socket, readOnly)
    } finally {
      closeSync(readOnly)
    }
  }

  commit(number: number, bytes: number): Segment {
    const window = Math.floor(number / WINDOW_SEGMENTS)
    for (let next = this.#windows.length; next <= window; next++) {
      libc('ftruncate', this.#fd, (next + 1) * WINDOW_BYTES)
      this.#windows.push(mapWindow(this.#fd, next, PROT_READ_WRITE))
    }
    // Allocate the pages now, when a refusal is an error. At their first use it would be a SIGBUS.
    // Allocate one segment at a time, because a signal makes the kernel undo a whole call.
    const start = number * SEGMENT_BYTES
    try {
      for (let done = 0; done < bytes; done += SEGMENT_BYTES) {
        const length = Math.min(bytes - done, SEGMENT_BYTES)
        libc('fallocate', this.#fd, 0, start + done, length)
        this.#committed[number + done / SEGMENT_BYTES] = length
      }
    } catch (error) {
      this.#free(number, bytes)
      throw error
    }
    return new Segment(this.#windows[window], start % WINDOW_BYTES, bytes)
  }

  release(number: number, { bytes }: Segment): void {
    this.#free(number, bytes.length)
    this.#strayPagesTimer ??= setInterval(() => {
      if (this.#hasStrayPages()) void runSliced(this.#punchStrayPages())
    }, STRAY_PAGES_CHECK_MS).unref()
  }

  /** Unlocks the mutex, which tells every client to stop trusting the memory. */
  retire(): void {
    if (this.#mutex === undefined) return
    libc('pthread_mutex_unlock', this.#mutex)
    libc('munmap', this.#mutex, MUTEX_BYTES)
    this.#mutex = undefined
  }

  /**
   * Closes the file and frees its pages. A stopped client's mapping would otherwise keep them allocated.
   */
  close(): void {
    this.retire()
    clearInterval(this.#strayPagesTimer)
    if (this.#windows.length > 0) this.#punch(0, this.#windows.length * WINDOW_BYTES)
    for (const window of this.#windows.splice(0)) unmapWindow(window, PROT_READ_WRITE)
    libc('close', this.#fd)
  }

  #lockMutex(words: Int32Array): void {
    const attributes = Buffer.alloc(MUTEX_BYTES)
    libc('pthread_mutexattr_init', attributes)
    libc('pthread_mutexattr_setpshared', attributes, PTHREAD_PROCESS_SHARED)
    libc('pthread_mutexattr_setrobust', attributes, PTHREAD_MUTEX_ROBUST)
    // The mutex gets its own mapping, which garbage collection cannot unmap, because libc and the kernel
    // keep its address.
    const mutex = (this.#mutex = libc(
      'mmap',
      0,
      MUTEX_BYTES,
      PROT_READ_WRITE,
      MAP_SHARED,
      this.#fd,
      0,
    ))
    libc('pthread_mutex_init', mutex, attributes)
    const unlocked = words.slice()
    libc('pthread_mutex_lock', mutex)
    // This comes after the locking, because musl registers its list only then.
    if (!hasRobustList()) {
      throw new Error('the kernel keeps no robust list for it, so clients could not see it die')
    }
    // Find the word in which the mutex stores the locking thread's id, because glibc and musl use
    // different words. A main thread's id is its pid.
    this.#mutexWord = words.findIndex((word, i) => word === process.pid && unlocked[i] === 0)
    if (this.#mutexWord < 0) throw new Error("this libc's mutex has an unknown layout")
  }

  #free(number: number, bytes: number): void {
    // Round up to the segment's end, because only whole pages are freed.
    const count = Math.ceil(bytes / SEGMENT_BYTES)
    this.#committed.fill(0, number, number + count)
    this.#punch(number * SEGMENT_BYTES, count * SEGMENT_BYTES)
  }

  /**
   * Whether the file has more pages than are committed. Even a read of a hole allocates its page: a
   * client starts to copy k, the owner deletes k and punches its pages, and the client copies the rest.
   * The client may be stopped for any time in between, so the owner keeps checking.
   */
  #hasStrayPages(): boolean {
    try {
      const { blocks, blksize } = statSync(`/proc/self/fd/${this.#fd}`)
      const page = Math.min(blksize, MAX_PAGE_BYTES)
      const committed = this.#committed.subarray(0, this.#windows.length * WINDOW_SEGMENTS)
      return (
        blocks * 512 > page * committed.reduce((sum, bytes) => sum + Math.ceil(bytes / page), 0)
      )
    } catch {
      return false
    }
  }

  /** A closed file has no windows, which ends this. */
  *#punchStrayPages(): Work<void> {
    for (let number = 0; number < this.#windows.length * WINDOW_SEGMENTS; number++) {
      const used = this.#committed[number]
      if (used < SEGMENT_BYTES) this.#punch(number * SEGMENT_BYTES + used, SEGMENT_BYTES - used)
      yield
    }
  }

  /** Punches a hole in the file. Its pages go back to the system, and then read as zeros. */
  #punch(start: number, length: number): void {
    try {
      libc('fallocate', this.#fd, PUNCH_HOLE, start, length)
    } catch (error) {
      debug('cannot give memory back: %s', messageOf(error))
    }
  }
}
