import { once } from 'node:events'
import { expect } from 'chai'

// The clock also runs by itself, so the steps are far larger than any delay of the machine.
const HOUR = 3_600_000
const hoursLeft = async (cache, key) => Math.round((await cache.getRemainingTTL(key)) / HOUR)

export default {
  async 'by the cache or by the entry'({ open, advance }) {
    const cache = open({ ttl: 2 * HOUR })
    await cache.set('usual', 1)
    await cache.set('long', 2, { ttl: 9 * HOUR })
    await cache.set('for ever', 3, { ttl: 0 })
    expect([await cache.get('usual'), await cache.get('usual')]).to.eql([1, 1])
    await advance(3 * HOUR)
    expect([await cache.has('usual'), await cache.size()]).to.eql([false, 3])
    expect([await cache.get('usual'), await cache.size()]).to.eql([undefined, 2])
    expect(await hoursLeft(cache, 'long')).to.equal(6)
    expect(await cache.getRemainingTTL('for ever')).to.equal(Infinity)
    expect(await cache.getRemainingTTL('missing')).to.equal(0)
  },

  async 'allowStale returns an expired value once'({ open, advance }) {
    const cache = open({ ttl: HOUR, allowStale: true })
    await cache.set('k', 1)
    await advance(2 * HOUR)
    expect(await cache.peek('k', { allowStale: false })).to.equal(undefined)
    expect([await cache.get('k'), await cache.get('k')]).to.eql([1, undefined])
  },

  async 'noDeleteOnStaleGet leaves it there'({ open, advance }) {
    const cache = open({ ttl: HOUR, noDeleteOnStaleGet: true })
    await cache.set('k', 1)
    await advance(2 * HOUR)
    expect([await cache.get('k'), await cache.get('k', { allowStale: true })]).to.eql([
      undefined,
      1,
    ])
    expect((await cache.info('k')).ttl).to.be.below(0)
  },

  async 'updateAgeOnGet and updateAgeOnHas restart the TTL'({ open, advance }) {
    const cache = open({ ttl: 3 * HOUR, updateAgeOnGet: true })
    await cache.setMany({ got: 1, had: 2, left: 3 })
    for (let i = 0; i < 3; i++) {
      await advance(2 * HOUR)
      await cache.get('got')
      await cache.has('had', { updateAgeOnHas: true })
      await cache.has('left')
    }
    expect(await cache.keys()).to.eql(['got', 'had'])
  },

  async 'updateAgeOnGet works for one call on a key that was just read'({ open, advance }) {
    const cache = open({ ttl: 3 * HOUR })
    await cache.set('k', 1)
    await cache.get('k')
    await advance(2 * HOUR)
    await cache.get('k', { updateAgeOnGet: true })
    expect(await hoursLeft(cache, 'k')).to.equal(3)
  },

  async 'noUpdateTTL keeps the deadline, and start backdates it'({ open, advance }) {
    const cache = open({ ttl: 5 * HOUR })
    await cache.set('k', 1)
    await advance(2 * HOUR)
    await cache.set('k', 2, { noUpdateTTL: true })
    await cache.set('old', 1, { start: performance.now() - 4 * HOUR })
    expect([await hoursLeft(cache, 'k'), await hoursLeft(cache, 'old')]).to.eql([3, 1])
  },

  async 'touch renews or shortens a TTL'({ open, advance }) {
    const cache = open({ ttl: 5 * HOUR })
    await cache.setMany({ a: 1, b: 2 })
    await cache.get('b')
    await advance(2 * HOUR)
    expect([await cache.touch('b', HOUR), await cache.touch('a')]).to.eql([true, true])
    await advance(2 * HOUR)
    expect([await hoursLeft(cache, 'a'), await cache.get('b')]).to.eql([3, undefined])
    expect(await cache.touch('b')).to.equal(false)
  },

  async 'a counter keeps its first TTL, and restarts after it'({ open, advance }) {
    const cache = open({ allowStale: true })
    await cache.incr('n', 1, { ttl: 3 * HOUR })
    await advance(2 * HOUR)
    expect(await cache.incr('n', 1, { ttl: 3 * HOUR })).to.equal(2)
    await advance(2 * HOUR)
    expect(await cache.incr('n', 1, { ttl: 3 * HOUR })).to.equal(1)
    expect(await hoursLeft(cache, 'n')).to.equal(3)
  },

  async 'setIfAbsent takes an expired key for absent'({ open, advance }) {
    const cache = open({ ttl: HOUR })
    await cache.set('k', 1)
    await advance(2 * HOUR)
    expect([await cache.setIfAbsent('k', 2), await cache.get('k')]).to.eql([true, 2])
  },

  async 'purgeStale drops what has expired'({ open, advance }) {
    const cache = open()
    await cache.set('short', 1, { ttl: HOUR })
    await cache.set('long', 1)
    await advance(2 * HOUR)
    expect([await cache.purgeStale(), await cache.purgeStale()]).to.eql([true, false])
    expect(await cache.stats()).to.include({ size: 1, expirations: 1 })
  },

  async 'ttlAutopurge drops an entry unasked'({ open }) {
    const cache = open({ ttlAutopurge: true })
    const expired = once(cache, 'expire')
    await cache.set('long', 1, { ttl: HOUR })
    await cache.set('short', 2, { ttl: 5 })
    expect([await expired, await cache.size()]).to.eql([['short', 2], 1])
  },

  async 'prune drops entries on a schedule'({ open }) {
    const cache = open({ prune: '* * * * * *' })
    const expired = once(cache, 'expire')
    await cache.set('k', 1, { ttl: 1 })
    expect(await expired).to.eql(['k', 1])
    expect((await cache.configure({ prune: false })).prune).to.equal(false)
  },
}
