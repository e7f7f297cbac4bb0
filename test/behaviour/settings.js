import { expect } from 'chai'

export default {
  async 'default to 256 MiB, unless there is a bound'({ open }) {
    const cache = open()
    expect(await cache.configure()).to.include({ max: 0, maxSize: 2 ** 28, ttl: 0, prune: false })
    expect(await cache.configure({ max: 5 })).to.include({ max: 5, maxSize: 0 })
  },

  async 'are not changed by being left out'({ open }) {
    await open({ max: 5, ttl: 1000 }).size()
    expect(await open({ max: 5, allowStale: true }).configure()).to.include({
      max: 5,
      ttl: 1000,
      allowStale: true,
    })
  },

  async 'warn once when a constructor overrides them'({ open, warnings }) {
    for (const max of [5, 6, 7]) await open({ max }).size()
    expect((await open().configure()).max).to.equal(7)
    const [warning, ...more] = await warnings()
    expect(warning.message).to.include('max from 5 to 6')
    expect(more).to.eql([])
  },

  async 'come back when another instance goes on after a destroy'({ open }) {
    const [first, second] = [open({ max: 5 }), open()]
    await first.set('k', 1)
    await second.get('k')
    await first.destroy()
    expect([await second.get('k'), (await second.configure()).max]).to.eql([undefined, 5])
  },
}
