/**
 * An owner's memory whose writes reach its readers one word at a time. The owner runs at full speed,
 * and each word that it writes joins a queue. Readers have a replica, and before each word that they
 * load, the test may let any number of the queued words through.
 */
import { Segment, SEGMENT_BYTES } from '../../../dist/esm/protocol/memory/layout.js'

const newSegment = (bytes) => new Segment(new ArrayBuffer(bytes), 0, bytes)
const isIndex = (name) => typeof name === 'string' && name.charCodeAt(0) <= 57

/** Atomics refuse a Proxy. With one thread, plain accesses do the same. */
export async function withPlainAtomics(run) {
  const { load, store } = Atomics
  Object.assign(Atomics, {
    load: (array, i) => array[i],
    store: (array, i, value) => (array[i] = value),
  })
  try {
    return await run()
  } finally {
    Object.assign(Atomics, { load, store })
  }
}

/** The bytes that a call of each method writes: in which array, from where and to where. */
const WRITERS = {
  fill: (view, [, from, to]) => [view, from * 4, to * 4],
  latin1Write: (view, [, from, length]) => [view, from, from + length],
  copy: (_, [target, at, from, to]) => [target, at, at + to - from],
}

/** It is the owner's backing, and the readers' memory. */
export class SlowMemory {
  /** The counts of words that have been queued, and let through. */
  written = 0
  applied = 0
  live = true

  #queue = []
  #replicas = []
  #views = []
  /** For each of the owner's arrays, and its proxy: the array, and what queues its bytes. */
  #known = new Map()
  #beforeLoad

  constructor(beforeLoad) {
    this.#beforeLoad = beforeLoad
  }

  commit(number, bytes) {
    const own = newSegment(bytes)
    const replica = (this.#replicas[number] ??= newSegment(SEGMENT_BYTES))
    const queue = (from, to) => {
      for (let word = from >> 2; word * 4 < to; word++, this.written++)
        this.#queue.push([replica.words, word, own.words[word]])
    }
    return this.#mapViews(own, (view) => this.#forOwner(view, queue))
  }

  release() {}

  /** Lets words through, until that many have been in all. */
  applyUpTo(count) {
    const due = this.#queue.splice(0, Math.max(count - this.applied, 0))
    for (const [words, word, value] of due) words[word] = value
    this.applied += due.length
  }

  get header() {
    return this.segment(0).words
  }

  segment(number) {
    const replica = this.#replicas[number]
    return (this.#views[number] ??=
      replica && this.#mapViews(replica, (view) => this.#forReader(view)))
  }

  isLive() {
    this.#beforeLoad()
    return this.live
  }

  now() {
    return performance.now()
  }

  close() {}

  #mapViews({ bytes, words, floats, view }, map) {
    return { bytes: map(bytes), words: map(words), floats: map(floats), view: map(view) }
  }

  #forOwner(view, queue) {
    const call = (name, args) => {
      const result = view[name](...args.map((arg) => this.#known.get(arg)?.view ?? arg))
      if (name.startsWith('write')) throw new Error(`The simulation does not follow ${name}.`)
      const [target, from, to] = WRITERS[name]?.(view, args) ?? []
      this.#known.get(target)?.queue(from, to)
      return result === view ? proxy : result
    }
    const proxy = new Proxy(view, {
      get: (_, name) =>
        typeof view[name] === 'function' ? (...args) => call(name, args) : view[name],
      set(_, index, value) {
        view[index] = value
        queue(index * view.BYTES_PER_ELEMENT, (Number(index) + 1) * view.BYTES_PER_ELEMENT)
        return true
      },
    })
    for (const each of [view, proxy]) this.#known.set(each, { view, queue })
    return proxy
  }

  #forReader(view) {
    const latin1Slice = (from, to) => {
      let text = ''
      for (let at = from; at < to; at += 4) {
        this.#beforeLoad()
        text += view.latin1Slice(at, Math.min(at + 4, to))
      }
      return text
    }
    return new Proxy(view, {
      get: (_, name) => {
        if (name === 'latin1Slice') return latin1Slice
        if (isIndex(name) || name === 'getInt32' || name === 'getUint8') this.#beforeLoad()
        return typeof view[name] === 'function' ? view[name].bind(view) : view[name]
      },
    })
  }
}
