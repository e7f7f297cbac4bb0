import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect } from 'chai'
import { compile } from './support/compile.js'
import { ROOT } from './support/stage.js'

/** What an example may use without declaring it, as narrowly typed as in an application. */
const GIVEN = `
  import type * as hivecache from 'hivecache'
  import type * as layers from 'hivecache/layers'
  declare global {
    class User { name: string }
    const db: Record<'find' | 'findUser', (id: number) => Promise<User>>
    const users: hivecache.SharedCache<User>
    const id: number, url: string, secret: string
    const loadRates: () => Promise<number[]>
    const app: import('express').Express
    const cluster: typeof import('node:cluster').default
    const session: typeof import('express-session')
    const rateLimit: typeof import('express-rate-limit').rateLimit
    const Decimal: typeof import('decimal.js').Decimal
    const Keyv: typeof import('keyv').Keyv
    const SharedCache: typeof hivecache.SharedCache, serve: typeof hivecache.serve
    const LayeredCache: typeof layers.LayeredCache
    const redisLayer: typeof import('hivecache/redis').redisLayer
    const KeyvStore: typeof import('hivecache/keyv').KeyvStore
    const SessionStore: typeof import('hivecache/express-session').SessionStore
    const RateLimitStore: typeof import('hivecache/express-rate-limit').RateLimitStore
    const metricsText: typeof import('hivecache/metrics').metricsText
    const registerMetrics: typeof import('hivecache/metrics').registerMetrics
    const METRICS_CONTENT_TYPE: typeof import('hivecache/metrics').METRICS_CONTENT_TYPE
  }`

function toProgram(file, comment) {
  const code = comment.replace(/^ *\* ?(```.*)?/gm, '').trim()
  const type = file.startsWith('layers')
    ? "import('hivecache/layers').LayeredCache"
    : "import('hivecache').SharedCache"
  return [
    /\bconst cache\b/.test(code) ? '' : `declare const cache: ${type}`,
    // An option's example is one field of the options.
    /^\w+: /.test(code)
      ? `new SharedCache({ ${code} })`
      : // Only this form of `require` has a type.
        code.replace(/^const (\w+) = require/, 'import $1 = require'),
    'export {}',
  ].join('\n')
}

describe('the doc comments', () => {
  it('have examples that compile', function () {
    this.timeout(120_000)
    const files = new Map([[join(ROOT, 'given.ts'), GIVEN]])
    for (const file of readdirSync(join(ROOT, 'src'), { recursive: true })) {
      if (!/\.c?ts$/.test(file)) continue
      const source = readFileSync(join(ROOT, 'src', file), 'utf8')
      for (const [i, [, comment]] of [...source.matchAll(/@example\n(.*?)\*\//gs)].entries())
        files.set(join(ROOT, `src/${file}.${i}.ts`), toProgram(file, comment))
    }
    expect(compile(files)).to.equal('')
    expect(files.size).to.be.above(25)
  })
})
