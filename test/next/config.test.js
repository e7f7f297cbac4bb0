import { createRequire } from 'node:module'
import { expect } from 'chai'
import { withHivecache } from 'hivecache/next'

const require = createRequire(import.meta.url)

describe('withHivecache', () => {
  const cacheHandler = require.resolve('hivecache/next/cache-handler')
  afterEach(() => delete process.env.HIVECACHE_NEXT_OPTIONS)

  it("keeps the user's settings, in both module formats", () => {
    const own = {
      basePath: '/a',
      env: { A: '1' },
      serverExternalPackages: ['b'],
      cacheHandlers: { remote: '/mine.js' },
    }
    for (const extend of [withHivecache, require('hivecache/next').withHivecache]) {
      expect(extend(Object.freeze(own), { name: 'shop' })).to.eql({
        basePath: '/a',
        env: { A: '1', HIVECACHE_NEXT_OPTIONS: '{"name":"shop"}' },
        serverExternalPackages: ['b', 'hivecache'],
        cacheHandler,
        cacheHandlers: {
          remote: '/mine.js',
          default: require.resolve('hivecache/next/use-cache-handler'),
        },
      })
    }
  })

  it('takes a function, an async function and a promise', async () => {
    const expected = { phase: 'p', cacheHandler }
    expect(withHivecache((phase) => ({ phase }))('p')).to.include(expected)
    expect(await withHivecache(async (phase) => ({ phase }))('p')).to.include(expected)
    expect(await withHivecache(Promise.resolve({ phase: 'p' }))).to.include(expected)
  })

  it('refuses a bad option, a bad config and a second cacheHandler', () => {
    expect(() => withHivecache({}, { ttl: 1 })).to.throw(/ttl/)
    expect(() => withHivecache({}, { maxSize: Infinity })).to.throw(/maxSize/)
    expect(() => withHivecache(undefined)).to.throw(/takes a Next.js config/)
    expect(() => withHivecache({ cacheHandler: '/mine.js' })).to.throw(/mine\.js/)
    expect(withHivecache(withHivecache({}))).to.eql(withHivecache({}))
  })
})
