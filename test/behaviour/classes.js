import { expect } from 'chai'
import { CLASSES as classes, describeOrder, makeOrder, ORDER } from '../support/classes.js'
import { gate, rejects } from '../support/tools.js'

export default {
  async 'come back as instances on every path'({ open }) {
    const [writer, reader] = [open({ classes }), open({ classes })]
    const heard = gate()
    const listener = open({ classes, onInsert: heard.open })
    await listener.size()
    await writer.set('k', makeOrder())
    const found = [await heard]
    for (let i = 0; i < 4; i++) found.push(await reader.get('k'))
    found.push(
      await reader.peek('k'),
      ...(await reader.getMany(['k'])),
      ...(await reader.values()),
      (await reader.entries())[0][1],
      (await reader.info('k')).value,
      await reader.find(() => true),
      await reader.fetch('k', () => 'loaded'),
      await reader.fetch('new', makeOrder),
      await reader.memoize(makeOrder, { key: () => 'memoized' })(),
      await reader.update('k', (order) => (found.push(order), order)),
    )
    await reader.load(await reader.dump())
    await writer.setMany({ other: makeOrder() })
    found.push(await reader.take('k'), await reader.get('other'), await reader.pop())
    expect(found.map(describeOrder)).to.eql(found.map(() => ORDER))
  },

  async 'come back in other instances from a cache with clone: false'({ open }) {
    await open({ classes, clone: false }).set('k', makeOrder())
    expect(describeOrder(await open({ classes }).get('k'))).to.equal(ORDER)
  },

  async 'need no listing for URLs'({ open }) {
    const cache = open()
    const url = new URL('https://example.com/a?b=1#c')
    await cache.set('k', { url, query: url.searchParams })
    const found = await cache.get('k')
    expect(found.url).to.be.instanceOf(URL).and.have.property('href', url.href)
    expect(found.query.get('b')).to.equal('1')
  },

  async 'are named by a reader that cannot make them'({ open }) {
    await open({ classes }).set('k', makeOrder().lines)
    await rejects(open().get('k'), 'ERR_CACHE_DECODE', /Decimal.*option classes/)
  },
}
