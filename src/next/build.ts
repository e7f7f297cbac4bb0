/** The output of the `next build` that this process serves. */
import { existsSync, readFileSync, statSync, writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { join } from 'node:path'
import { digest } from '../common/digest.js'
import type { HandlerContext, ReadContext, Found } from './contract.js'

interface Reader {
  get(key: string, context: ReadContext): Promise<Found | null>
}

/** The files that hold the time at which a build began. Next copies these folders into standalone output. */
const startFilesOf = (serverDirectory: string): string[] =>
  ['app', 'pages'].map((folder) => join(serverDirectory, folder, 'hivecache-began'))

function timeIn(file: string): number {
  return (existsSync(file) && Number(readFileSync(file, 'utf8'))) || Infinity
}

/** Next 16 puts the source route before a page's path, and all releases spell `/` as `/index`. */
const pathOf = (key: string): string =>
  key.replace(/^\/route-cache\/\w+\/\w+\/\$/, '').replace(/^\/index(?=\/|$)/, '') || '/'

export class Build {
  /** Next's own id is not enough, because a config may give every build the same one. */
  readonly id: string
  /** A time before any page was prerendered. */
  readonly began: number
  readonly directory: string
  #Reader: (new (context: HandlerContext) => Reader) | undefined
  #notFound: Set<string> | undefined

  /**
   * Called in `next build`, before it prerenders. The time of the id's file will not do: standalone output
   * gets a copy when the build ends, and a revalidation before that would seem older than the pages.
   */
  static noteStart(serverDirectory: string): void {
    for (const file of startFilesOf(serverDirectory)) {
      try {
        writeFileSync(file, String(Date.now()), { flag: 'wx' })
      } catch {
        // An earlier worker has written it, or the app does not use that router.
      }
    }
  }

  static isAt(serverDirectory: string | undefined): boolean {
    return serverDirectory !== undefined && existsSync(join(serverDirectory, '../BUILD_ID'))
  }

  constructor(serverDirectory: string) {
    this.directory = join(serverDirectory, '..')
    const file = join(this.directory, 'BUILD_ID')
    const written = Math.floor(statSync(file).mtimeMs)
    this.began = Math.min(written, ...startFilesOf(serverDirectory).map(timeIn))
    this.id = digest(`${written} ${readFileSync(file, 'utf8')}`, 16)
  }

  /** Whether the page's `getStaticProps` gave `notFound` in the build. Such a page has no files. */
  didNotFind(key: string, { kind }: ReadContext): boolean {
    if (kind !== 'PAGES') return false
    if (!this.#notFound) {
      const text = readFileSync(join(this.directory, 'prerender-manifest.json'), 'utf8')
      this.#notFound = new Set((JSON.parse(text) as { notFoundRoutes: string[] }).notFoundRoutes)
    }
    return this.#notFound.size > 0 && this.#notFound.has(pathOf(key))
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
