import { expect } from 'chai'

/** Changes that were made before this call have been heard when it resolves. */
const heard = (cache) => cache.size().then(() => new Promise(setImmediate))

async function changeAll(cache, advance) {
  await cache.set('a', 1)
  await cache.set('a', 2)
  await cache.set('b', 3, { ttl: 60_000 })
  await cache.set('c', 4)
  await advance(120_000)
  await cache.get('b')
  await cache.delete('c')
  await cache.set('d', 5)
  await cache.clear()
  await heard(cache)
}

export default {
  async 'tell of each change, in order'({ open, advance }) {
    const [listener, writer] = [open({ max: 2 }), open()]
    const log = []
    for (const event of ['set', 'delete', 'evict', 'expire', 'clear']) {
      listener.on(event, (...args) => log.push([event, ...args].join(' ')))
    }
    await changeAll(writer, advance)
    expect(log.join()).to.equal(
      'set a 1,set a 2,set b 3,evict a 2,set c 4,expire b 3,delete c 4,set d 5,clear',
    )
  },

  async "dispose and disposeAfter get lru-cache's reasons"({ open, advance }) {
    const logs = [[], [], [], []]
    const into =
      (log) =>
      (...args) =>
        log.push(args.join(' '))
    open({ max: 2, dispose: into(logs[0]), disposeAfter: into(logs[1]), onInsert: into(logs[2]) })
    open({ dispose: into(logs[3]), noDisposeOnSet: true })
    await changeAll(open(), advance)
    const all = ['1 a set', '2 a evict', '3 b expire', '4 c delete', '5 d delete']
    const inserts = ['1 a add', '2 a replace', '3 b add', '4 c add', '5 d add']
    expect(logs).to.eql([all, all, inserts, all.slice(1)])
  },

  async 'stop with off and with close'({ open }) {
    const [once, closed, writer] = [open(), open(), open()]
    const log = []
    once.once('set', (key) => log.push(`once ${key}`))
    closed.on('set', (key) => log.push(`closed ${key}`))
    await writer.set('a', 1)
    await heard(writer)
    await closed.close()
    await writer.set('b', 1)
    await heard(writer)
    expect(log).to.eql(['once a', 'closed a'])
  },

  async 'a listener that throws harms nobody'({ open, warnings }) {
    const cache = open({ dispose: () => Promise.reject(new Error('late')) })
    const log = []
    cache.on('delete', () => expect.fail('at once'))
    cache.on('delete', (key) => log.push(key))
    await cache.set('k', 1)
    expect(await cache.delete('k')).to.equal(true)
    await heard(cache)
    expect(log).to.eql(['k'])
    expect((await warnings()).map(({ message }) => message)).to.have.members([
      'A listener for delete threw: at once',
      'A listener for dispose threw: late',
    ])
  },

  async 'a listener may use the cache'({ open }) {
    const cache = open({ max: 2 })
    const written = new Promise((resolve) =>
      cache.once('evict', (k) => resolve(cache.set('was', k))),
    )
    await cache.setMany({ a: 1, b: 2, c: 3 })
    await written
    expect(await cache.entries()).to.eql(Object.entries({ was: 'a', c: 3 }))
  },

  async "dispose hears of its own instance's destroy"({ open }) {
    const log = []
    const cache = open({ dispose: (value) => log.push(value) })
    await cache.set('k', 1)
    await cache.destroy()
    expect(log).to.eql([1])
  },
}
