import { expect } from 'chai'
import { CacheError } from 'hivecache'
import { range, rejects } from '../support/tools.js'

// prettier-ignore
const BAD_OPTIONS = {
  max: -1, maxSize: 1.5, maxEntrySize: '1mb', ttl: NaN, allowStale: 'yes', prune: '61 * * * *', namespace: '',
  mode: 'redis', timeout: 0, failsafe: 'throw', serializer: { parse() {} }, near: 5, dispose: true, loadTimeout: -1,
}

export default {
  async 'a bad option throws, by name'({ open }) {
    for (const [name, value] of Object.entries(BAD_OPTIONS)) {
      expect(() => open({ [name]: value }))
        .to.throw(CacheError, `Option ${name} must be`)
        .with.property('code', 'ERR_CACHE_INVALID_OPTION')
    }
    expect(() => open({ prune: '0 0 1 1 1#5' })).to.throw('matches no time')
    expect(() => open({ maxAge: 5 })).to.throw('Use ttl')
    expect(() => open({ near: { size: 5 } })).to.throw('near.size')
  },

  async 'bad settings change none'({ open }) {
    const cache = open({ max: 5 })
    await rejects(cache.configure({ max: 1, prune: 'hourly' }), 'ERR_CACHE_INVALID_OPTION', /cron/)
    expect((await cache.configure()).max).to.equal(5)
  },

  async 'a bad key rejects, and says why'({ open }) {
    const cache = open()
    for (const key of [undefined, null, true, 1n, Symbol('s'), 'k'.repeat(2 ** 20 + 1)]) {
      for (const method of ['get', 'has', 'set', 'delete', 'incr', 'fetch', 'take', 'info']) {
        await rejects(cache[method](key), 'ERR_CACHE_INVALID_KEY')
      }
    }
    await rejects(cache.get({}), 'ERR_CACHE_INVALID_KEY', /mode: 'local'/)
  },

  async 'a bad argument rejects whatever the failsafe'({ open }) {
    const cache = open({ failsafe: 'resolve' })
    await rejects(cache.set('k', 1, 5000), 'ERR_CACHE_INVALID_OPTION', /\{ ttl: 5000 \}/)
    await rejects(cache.set('k', 1, { ttl: -1 }), 'ERR_CACHE_INVALID_OPTION', /ttl/)
    await rejects(cache.set('k', 1, { sizeCalculation: () => 0 }), /sizeCalculation/)
    await rejects(cache.incr('k', '1'), 'ERR_CACHE_INVALID_ARGUMENT', /amount/)
    await rejects(cache.touch('k', 'soon'), 'ERR_CACHE_INVALID_ARGUMENT', /ttl/)
    await rejects(cache.deleteByPrefix(), 'ERR_CACHE_INVALID_ARGUMENT', /prefix/)
    await rejects(cache.deleteByTag(''), 'ERR_CACHE_INVALID_ARGUMENT', /tag/)
    await rejects(cache.fetch('k', 'loader'), 'ERR_CACHE_INVALID_ARGUMENT', /loader/)
    await rejects(cache.update('k', 1), 'ERR_CACHE_INVALID_ARGUMENT', /fn/)
    expect(await cache.stats()).to.include({ size: 0 })
  },

  async 'what is past a limit is refused'({ open }) {
    const cache = open()
    const nested = (depth) => range(depth - 1).reduce((inner) => [inner], [])
    await rejects(cache.set('k', Buffer.alloc(2 ** 26 + 1)), 'ERR_CACHE_TOO_LARGE', /67108864/)
    await rejects(cache.set('k', nested(501)), 'ERR_CACHE_LIMIT', /500 levels/)
    await rejects(cache.set('k', nested(100_000)), 'ERR_CACHE_LIMIT')
    await rejects(cache.getMany(range(100_001)), 'ERR_CACHE_LIMIT', /100000/)
    await rejects(cache.set('k', 1, { tags: range(65, String) }), /at most 64/)
    await cache.set('k', nested(500))
    for (let i = 0; i < 4; i++) expect((await cache.get('k')).flat(Infinity)).to.eql([])
  },
}
