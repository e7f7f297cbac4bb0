import { expect } from 'chai'
import { CacheError, SharedCache } from 'hivecache'
import { LayeredCache } from 'hivecache/layers'
import { nearMatch } from '../../dist/esm/common/near-match.js'
import { rejects } from '../support/tools.js'

describe('nearMatch', () => {
  const NAMES = ['sessions', 'session', 'users', 'ttl', 'max-size', 'max-entry-size']

  it('finds the closest name, or the only one that starts so', () => {
    const typed = ['sesions', 'sesion', 'tll', 'uesrs', 'USERS', 'maxSize', 'max-ent']
    expect(typed.map((name) => nearMatch(name, NAMES))).to.eql([
      'sessions',
      'session',
      'ttl',
      'users',
      'users',
      'max-size',
      'max-entry-size',
    ])
  })

  it('does not guess', () => {
    for (const name of ['', 't', 'tt', 'max', 'orders', 'x'.repeat(1e6)]) {
      expect(nearMatch(name, NAMES), name.slice(0, 9)).to.equal(undefined)
    }
  })
})

describe('the habits of other caches', () => {
  // prettier-ignore
  const CONSTRUCTOR = [
    [{ stdTTL: 60 }, "Unknown option 'stdTTL'. Use ttl: 60000, as times here are milliseconds."],
    [{ stdTtl: '1.1' }, 'Use ttl: 1100,'],
    [{ stdTTL: '5m' }, 'Use ttl: 300000,'],
    [{ checkperiod: 120 }, 'Use ttlAutopurge: true'],
    [{ checkperiod: 0 }, 'Leave it out'],
    [{ deleteOnExpire: false }, 'Use allowStale: true and noDeleteOnStaleGet: true.'],
    [{ useClones: false }, 'Use clone: false.'],
    [{ maxKeys: 500 }, 'Use max: 500.'],
    [{ maxKeys: -1 }, 'Use max: 0.'],
    [{ maxAge: 60 }, 'Use ttl: 60.'],
    [{ stale: true }, 'Use allowStale: true.'],
    [{ length: () => 1 }, 'Use sizeCalculation, with maxSize'],
    [{ ttlResolution: 1 }, 'Leave it out'],
    [{ onEviction() {} }, 'Use dispose(value, key, reason)'],
    [{ refreshThreshold: 3000 }, 'Use refreshAhead: 3000.'],
    [{ store: new Map() }, 'use a LayeredCache'],
    [{ serialize: String }, 'Use serializer: { stringify, parse }.'],
    [{ throwOnErrors: true }, "Use failsafe: 'reject'."],
    [{ keyPrefix: 'users' }, "Use namespace: 'users'."],
    [{ namspace: 'users' }, 'Did you mean namespace?'],
    [{ TTL: 5 }, 'Did you mean ttl?'],
    [{ near: { maxsize: 5 } }, "'near.maxsize'. Did you mean maxSize?"],
    [{ ttl: '5m' }, "got '5m'. Use 300000."],
    [{ timeout: '250' }, 'Use 250.'],
    [{ maxSize: '64mb' }, 'Use 67108864.'],
    [{ max: '10k' }, 'Use 10000.'],
    [{ allowStale: 'false' }, 'Use false.'],
    [100, 'Use { max: 100 }.'],
    ['users', "Use { namespace: 'users' }."],
    ['redis://localhost', 'redisLayer({ url })'],
  ]

  // prettier-ignore
  const SET = [
    [60, 'Use { ttl: 60000 } if that is seconds, or { ttl: 60 } if it is milliseconds.'],
    [0, 'Use { ttl: 0 }.'],
    ['5m', 'Use { ttl: 300000 }.'],
    ['EX', 'Use ttl: seconds * 1000,'],
    ['NX', 'Call setIfAbsent(key, value).'],
    [{ EX: 60 }, 'Use ttl: 60000,'],
    [{ ex: 60 }, 'Use ttl: 60000,'],
    [{ PX: 60 }, 'Use ttl: 60.'],
    [{ PXAT: 1 }, 'Use ttl: time - Date.now()'],
    [{ expires: new Date() }, 'Use ttl: time - Date.now()'],
    [{ expiration: { type: 'EX', value: 60 } }, 'Use ttl: 60000,'],
    [{ expiration: 'KEEPTTL' }, 'Use noUpdateTTL: true.'],
    [{ condition: 'XX' }, 'Call update('],
    [{ maxAge: 60 }, 'Use ttl: 60.'],
    [{ tags: 'a' }, "Use [ 'a' ]."],
    [() => {}, 'There are no callbacks'],
    [null, '{ ttl: 1000 }'],
  ]

  function refusal(options) {
    try {
      new SharedCache(options)
    } catch (error) {
      expect(error).to.be.instanceOf(CacheError).with.property('code', 'ERR_CACHE_INVALID_OPTION')
      return error.message
    }
    expect.fail('The options were accepted.')
  }

  it("say what to write in a cache's options, in place of a list of them all", () => {
    for (const [options, advice] of CONSTRUCTOR) {
      expect(refusal(options)).to.include(advice).and.not.include('The options here')
    }
  })

  it('are all named at once, with the list only for a name that is like none', () => {
    expect(refusal({ stdTTL: 1, max: 5, useClones: true, colour: 'red' })).to.match(
      /ttl: 1000,.*clone: true\. Unknown option 'colour'\. The options here are: max,/,
    )
  })

  it('suggest no value that would be refused too', () => {
    expect(refusal({ timeout: '0s' })).to.match(/got '0s'\.$/)
    expect(refusal({ ttl: 'soon' })).to.match(/got 'soon'\.$/)
  })

  it('say what to write in a call, and only options that the call has', async () => {
    const cache = new SharedCache({ mode: 'local', namespace: 'habits' })
    try {
      for (const [options, advice] of SET) {
        const error = await cache.set('k', 1, options).catch((error) => error)
        expect(error.message).to.include(advice)
      }
      await rejects(cache.touch('k', '1h'), 'ERR_CACHE_INVALID_ARGUMENT', /Use 3600000\./)
      await rejects(cache.get('k', { EX: 60 }), /'EX'\. The options here are/)
      expect(await cache.size()).to.equal(0)
    } finally {
      await cache.destroy()
    }
  })

  it("say what to write in a layered cache's options", () => {
    const open = (options) => () => new LayeredCache([new Map()], options)
    expect(open({ defaultExpiration: 9 })).to.throw('Use ttl: 9000,')
    expect(open({ isCacheableValue() {} })).to.throw('Use isValue.')
  })
})
