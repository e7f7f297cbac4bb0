import { clearInterval, setInterval } from '../../common/timers.js'
import { SLICE_MS } from '../slices.js'

/** The estimated heap that a job takes, apart from its arguments. */
const JOB_BYTES = 2048
/** With jobs of this many bytes under way, no more of the client's requests are read. */
const MAX_BYTES = 4 * 1024 * 1024

/** The long work that one client waits for. Meanwhile a heartbeat tells the client that the owner lives. */
export class OwedReplies {
  readonly #beat: () => void
  #bytes = 0
  #heartbeat: NodeJS.Timeout | undefined

  constructor(beat: () => void) {
    this.#beat = beat
  }

  get isFull(): boolean {
    return this.#bytes >= MAX_BYTES
  }

  /** Counts the job, which must not reject, until it has ended. `bytes` are those that it keeps. */
  async during(job: Promise<unknown>, bytes: number): Promise<void> {
    if (this.#bytes === 0) this.#heartbeat = setInterval(this.#beat, SLICE_MS).unref()
    this.#bytes += JOB_BYTES + bytes
    await job
    this.#bytes -= JOB_BYTES + bytes
    if (this.#bytes === 0) this.close()
  }

  close(): void {
    clearInterval(this.#heartbeat)
  }
}
