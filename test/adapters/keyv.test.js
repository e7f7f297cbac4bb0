import keyvSuite, { keyvIteratorTests } from '@keyv/test-suite'
import { createCache } from 'cache-manager'
import { expect } from 'chai'
import { SharedCache } from 'hivecache'
import { KeyvStore } from 'hivecache/keyv'
import Keyv from 'keyv'
import sinon from 'sinon'
import { useStage } from '../support/stage.js'
import { rejects } from '../support/tools.js'

/** As much of Vitest as Keyv's suite uses. */
const matchers = (actual) => ({
  toBe: (expected) => expect(actual).to.equal(expected),
  toEqual: (expected) => expect(actual).to.eql(expected),
  toBeDefined: () => expect(actual).to.not.equal(undefined),
  toBeUndefined: () => expect(actual).to.equal(undefined),
  toBeNull: () => expect(actual).to.equal(null),
  toBeTruthy: () => expect(Boolean(actual)).to.equal(true),
  toBeFalsy: () => expect(Boolean(actual)).to.equal(false),
})

async function run(test) {
  let made = 0
  let due
  const counting = (actual) => (made++, matchers(actual))
  await test({ expect: Object.assign(counting, { assertions: (count) => (due = count) }) })
  expect(made).to.equal(due ?? made)
}

const vitest = {
  it: (title, test) => it(title, () => run(test)),
  beforeEach: (hook) => beforeEach(() => hook()),
  afterEach: (hook) => afterEach(() => hook()),
}

describe("KeyvStore in Keyv's own suite", () => {
  const store = () => new KeyvStore({ namespace: 'keyv suite' })
  keyvSuite(vitest, Keyv, store)
  keyvIteratorTests(vitest, Keyv, store)
})

describe('KeyvStore', () => {
  const stage = useStage()

  for (const useKeyPrefix of [true, false]) {
    it(`never clears another Keyv's namespace, with useKeyPrefix ${useKeyPrefix}`, async () => {
      const cache = new SharedCache({ namespace: `keyv ${useKeyPrefix}` })
      const [a, ...others] = ['a', 'a:b', 'ab', undefined].map(
        (namespace) => new Keyv({ store: new KeyvStore(cache), namespace, useKeyPrefix }),
      )
      for (const [i, keyv] of [a, ...others].entries()) await keyv.set('b:k', i)
      await a.clear()
      await a.disconnect()
      expect(await Promise.all([a, ...others].map((keyv) => keyv.get('b:k')))).to.eql([
        undefined,
        1,
        2,
        3,
      ])
    })
  }

  it('serves two namespaces from one store, but refuses to guess which to clear', async () => {
    const store = new KeyvStore({ namespace: 'one store' })
    const a = new Keyv({ store, namespace: 'a', throwOnErrors: true })
    await a.set('k', 1)
    const b = new Keyv({ store, namespace: 'b' })
    await b.set('k', 2)
    const warning = sinon.stub(process, 'emitWarning')
    await rejects(a.clear(), /its own KeyvStore/).finally(() => warning.restore())
    expect(warning.callCount).to.equal(1)
    expect([await a.get('k'), await b.get('k')]).to.eql([1, 2])
  })

  it('works under cache-manager', async () => {
    const shared = new SharedCache({ namespace: 'cache-manager' })
    const cache = createCache({ stores: [new Keyv({ store: new KeyvStore(shared) })], ttl: 60_000 })
    expect([await cache.wrap('a', () => 1), await cache.wrap('a', () => 2)]).to.eql([1, 1])
    expect(await shared.getRemainingTTL((await shared.keys())[0])).to.be.within(1, 60_000)
    await cache.mset([
      { key: 'b', value: Buffer.from('b') },
      { key: 'c', value: 3 },
    ])
    await cache.mdel(['c'])
    expect(await cache.mget(['a', 'b', 'c'])).to.eql([1, Buffer.from('b'), undefined])
    await cache.clear()
    expect(await shared.size()).to.equal(0)
  })

  it("is shared by workers, threads and a daemon's clients, and reports a silent owner", async () => {
    const open = async (s, options) => {
      const [{ Keyv }, { KeyvStore }] = await Promise.all(['keyv', 'hivecache/keyv'].map(s.import))
      s.keyv = new Keyv({
        store: new KeyvStore({ timeout: 20_000, ...options }),
        throwOnErrors: true,
      })
    }
    const { primary, workers } = await stage.cluster(2)
    workers.push(await primary.thread())
    for (const [owner, options] of [
      [primary, {}],
      [await stage.daemon(), { name: 'test' }],
    ]) {
      await Promise.all(workers.map((worker) => worker.run(open, options)))
      await workers[0].run((s) => s.keyv.set('k', 1))
      for (const reader of workers.slice(1))
        expect(await reader.run((s) => s.keyv.get('k'))).to.equal(1)
      await workers[1].run(open, { ...options, timeout: 1000 })
      await owner.pause()
      await rejects(
        workers[1].run((s) => s.keyv.delete('k')),
        'ERR_CACHE_TIMEOUT',
      )
      owner.signal('SIGCONT')
    }
  })
})
