import type { Request } from './request.js'

const RING = 1024
/** Ids wrap at a multiple of `RING` that keeps them within V8's small integers. */
const IDS = 1 << 30

/**
 * The requests that await a reply, by id, in a ring buffer. A Map would replace its table all the
 * time at this rate of turnover, and each dead table keeps the next alive through minor collections,
 * with every request and value in it. Only a request that outlasts a lap of the ring moves to a Map.
 */
export class PendingReplies {
  readonly #ring = new Array<Request | undefined>(RING).fill(undefined)
  readonly #older = new Map<number, Request>()
  #lastId = 0
  size = 0

  /** Gives the request its id, which is never 0. */
  add(request: Request): void {
    request.id = this.#lastId = (this.#lastId + 1) % IDS || 1
    this.size++
    const lapped = this.#ring[request.id % RING]
    if (lapped !== undefined) this.#older.set(lapped.id, lapped)
    this.#ring[request.id % RING] = request
  }

  /** Puts a request back under the id that it already has. */
  restore(request: Request): void {
    this.size++
    this.#older.set(request.id, request)
  }

  take(id: number): Request | undefined {
    let request = this.#ring[id % RING]
    if (request?.id === id) {
      this.#ring[id % RING] = undefined
    } else {
      request = this.#older.get(id)
      this.#older.delete(id)
    }
    if (request !== undefined) this.size--
    return request
  }

  /** Removes and returns the requests that pass `test`, or all without one, oldest first. */
  takeAll<T extends Request>(test?: (request: Request) => request is T): T[] {
    const oldest = (this.#lastId + 1) % RING
    const all = [
      ...this.#older.values(),
      ...this.#ring.slice(oldest),
      ...this.#ring.slice(0, oldest),
    ]
    return all.filter(
      (request): request is T => !!request && (!test || test(request)) && !!this.take(request.id),
    )
  }
}
