/** The output of the `next build` that this process serves. */
import { existsSync, readFileSync, statSync } from 'node:fs'
import { createRequire } from 'node:module'
import { join } from 'node:path'
import { digest } from '../common/digest.js'
import type { HandlerContext, ReadContext, Found } from './contract.js'

interface Reader {
  get(key: string, context: ReadContext): Promise<Found | null>
}

export class Build {
  /** Next's own id is not enough, because a config may give every build the same one. */
  readonly id: string
  /** Next writes the id's file before it prerenders. */
  readonly began: number
  readonly directory: string
  #Reader: (new (context: HandlerContext) => Reader) | undefined

  static isAt(serverDirectory: string | undefined): boolean {
    return serverDirectory !== undefined && existsSync(join(serverDirectory, '../BUILD_ID'))
  }

  constructor(serverDirectory: string) {
    this.directory = join(serverDirectory, '..')
    const file = join(this.directory, 'BUILD_ID')
    this.began = Math.floor(statSync(file).mtimeMs)
    this.id = digest(`${this.began} ${readFileSync(file, 'utf8')}`, 16)
  }

  /**
   * Reads a prerendered page. The files' layout changes between releases of Next, so Next's own handler
   * reads them, with its memory and its writes switched off.
   */
  prerendered(key: string, context: ReadContext, handler: HandlerContext): Promise<Found | null> {
    const path = 'next/dist/server/lib/incremental-cache/file-system-cache.js'
    const load = createRequire(join(this.directory, 'BUILD_ID'))
    this.#Reader ??= (load(path) as { default: new () => Reader }).default
    const reader = new this.#Reader({ ...handler, flushToDisk: false, maxMemoryCacheSize: 0 })
    return reader.get(key, context)
  }
}
