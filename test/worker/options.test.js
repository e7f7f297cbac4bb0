import { expect } from 'chai'
import { SharedCache } from 'hivecache'
import { LayeredCache } from 'hivecache/layers'
import { User } from '../support/classes.js'

describe("a cache's options", () => {
  let cache
  afterEach(() => cache.destroy())

  it('count as they were in the constructor, also for a layer that is made later', async () => {
    const item = { type: User, encode: ({ name }) => name, decode: (name) => new User(name) }
    const options = { mode: 'local', namespace: 'own options', classes: [item] }
    cache = new SharedCache(options)
    item.decode = () => 'changed'
    options.classes.length = 0
    const layered = new LayeredCache([cache])
    await layered.set('k', new User('Ada'))
    expect((await layered.get('k')).greet()).to.equal('Hello, Ada')
    await layered.close()
  })

  it('may be frozen, or inherited', async () => {
    const defaults = Object.freeze({
      max: 1,
      classes: Object.freeze([User]),
      near: Object.freeze({}),
    })
    cache = new SharedCache(Object.assign(Object.create(defaults), { namespace: 'own options' }))
    await cache.setMany({ a: 1, b: new User('Bea') })
    expect([await cache.keys(), (await cache.get('b')).greet()]).to.eql([['b'], 'Hello, Bea'])
  })
})
