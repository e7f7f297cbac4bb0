/** Processes that call the handlers as Next does, with no Next. */
import { mkdirSync, utimesSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'

/** Stands where Next's reader of prerendered pages is. The build has one page, `/built`, tagged `built`. */
const READER = `exports.default = class {
  async get(key) {
    const value = { kind: 'APP_PAGE', html: 'build', headers: { 'x-next-cache-tags': 'built' } }
    return key === '/built' ? { value, lastModified: 1 } : null
  }
}`

/**
 * Makes the output of a build that began a minute ago, and did not find `/` and `/draft`. Returns its
 * server folder.
 */
export function makeBuild(stage, name) {
  const files = {
    '.next/BUILD_ID': name,
    '.next/prerender-manifest.json': JSON.stringify({ notFoundRoutes: ['/', '/draft'] }),
    '.next/server/app/built.html': '',
    'node_modules/next/dist/server/lib/incremental-cache/file-system-cache.js': READER,
  }
  for (const [file, text] of Object.entries(files)) {
    const path = stage.file(join(name, file))
    mkdirSync(dirname(path), { recursive: true })
    writeFileSync(path, text)
    utimesSync(path, new Date(), new Date(Date.now() - 60_000))
  }
  return stage.file(join(name, '.next/server'))
}

export async function instance(stage, serverDistDir, { env, options, context } = {}) {
  const HIVECACHE_NEXT_OPTIONS = JSON.stringify({
    name: 'test',
    autostart: false,
    timeout: 20_000,
    ...options,
  })
  const actor = await stage.process({ env: { HIVECACHE_NEXT_OPTIONS, ...env } })
  await actor.run(
    (s, context) => {
      const Handler = s.require('hivecache/next/cache-handler')
      s.functions = s.require('hivecache/next/use-cache-handler')
      // What begins in the millisecond of a revalidation counts as older than it.
      s.tick = () => {
        for (const end = Date.now() + 3; Date.now() < end;) s.block(1)
      }
      s.request = (_requestHeaders) => (s.tick(), new Handler({ ...context, _requestHeaders }))
      s.page = (html, tags) => ({
        kind: 'APP_PAGE',
        html,
        headers: { 'x-next-cache-tags': tags.join() },
      })
      s.request()
    },
    { serverDistDir, ...context },
  )
  const find = (key, context = { kind: 'APP_PAGE' }) =>
    actor.run((s, key, context) => s.request().get(key, context), key, context)
  return Object.assign(actor, {
    find,
    get: async (key) => (await find(key))?.value.html,
    set: (...args) =>
      actor.run((s, key, html, tags) => s.request().set(key, s.page(html, tags), {}), ...args),
    revalidate: (...args) => actor.run((s, ...args) => s.request().revalidateTag(...args), ...args),
    /** Stores a result of a "use cache" function. */
    keep: (key, fields) =>
      actor.run(
        (s, key, fields) => {
          s.tick()
          const timestamp = performance.timeOrigin + performance.now()
          const value = new Blob(['result']).stream()
          const entry = {
            value,
            timestamp,
            tags: [],
            stale: 1,
            revalidate: 900,
            expire: 0xfffffffe,
          }
          return s.functions.set(key, Promise.resolve({ ...entry, ...fields }))
        },
        key,
        fields,
      ),
    result: (key, softTags = []) =>
      actor.run(
        async (s, key, softTags) => {
          const entry = await s.functions.get(key, softTags)
          return (
            entry && { text: await new Response(entry.value).text(), revalidate: entry.revalidate }
          )
        },
        key,
        softTags,
      ),
  })
}
