/** What becomes of real applications' values: whole, changed with a warning, or refused by place. */
import { deepStrictEqual } from 'node:assert'
import { createSecretKey } from 'node:crypto'
import { parse } from 'node:querystring'
import { deserialize } from 'node:v8'
import { runInNewContext } from 'node:vm'
import { expect } from 'chai'
import dayjs from 'dayjs'
import Decimal from 'decimal.js'
import { transformSync } from 'esbuild'
import fc from 'fast-check'
import { SharedCache } from 'hivecache'
import { DateTime } from 'luxon'
import mongoose from 'mongoose'
import ts from 'typescript'
import { Codec } from '../../dist/esm/values/codec.js'
import { CLASSES, Secret, User } from '../support/classes.js'
import { useStage } from '../support/stage.js'
import { rejects } from '../support/tools.js'

const { ObjectId } = mongoose.Types

describe('values', () => {
  let warnings, opened
  const note = ({ code, message }) => code === 'HIVECACHE_VALUE_CHANGED' && warnings.push(message)
  const warned = () => new Promise((resolve) => setImmediate(() => resolve(warnings.splice(0))))
  const open = (options) =>
    opened[opened.push(new SharedCache({ mode: 'local', namespace: 'values', ...options })) - 1]
  const through = async (value, options) => {
    const cache = open(options)
    await cache.set('k', value)
    return cache.get('k')
  }

  beforeEach(() => {
    ;[warnings, opened] = [[], []]
    process.on('warning', note)
  })
  afterEach(async () => {
    const unexpected = await warned()
    process.off('warning', note)
    await Promise.all(opened.map((cache) => cache.destroy()))
    expect(unexpected).to.eql([])
  })

  describe('of listed classes', () => {
    it('come back in any arrangement of containers', () => {
      const codec = new Codec({ classes: CLASSES })
      const { tree } = fc.letrec((tie) => ({
        tree: fc.oneof(
          { maxDepth: 4 },
          fc.oneof(fc.string(), fc.double(), fc.bigInt(), fc.uint8Array(), fc.constant(undefined)),
          fc.integer().map((n) => new Decimal(n)),
          fc.array(tie('tree'), { maxLength: 3 }),
          fc.dictionary(fc.string(), tie('tree'), { maxKeys: 3, noNullPrototype: true }),
          fc.tuple(tie('tree'), tie('tree')).map((pair) => new Map([pair, ['last', 1]])),
          tie('tree').map((item) => new Set([item, 'last'])),
          tie('tree').map((item) => new User(item)),
          tie('tree').map((cause) => new TypeError('wrong', { cause })),
        ),
      }))
      const check = (value) => deepStrictEqual(codec.decode(codec.encode(value)), value)
      fc.assert(fc.property(tree, check), { numRuns: 500 })
    })

    it('keep cycles and shared references', async () => {
      const ada = new User('Ada', { price: new Decimal(1) })
      ada.friend = new User('Bea', { friend: ada, price: ada.price })
      const found = await through(ada, { classes: CLASSES })
      expect(found.friend.friend).to.equal(found).and.be.instanceOf(User)
      expect(found.friend.price).to.equal(found.price).and.be.instanceOf(Decimal)
    })

    it("may extend JavaScript's own", async () => {
      const types = [Error, Map, Set, Array, Date].map((Base) => class extends Base {})
      const classes = types.map((type, i) => ({ type, name: `type ${i}` }))
      const values = [['gone'], [[[1, 2]]], [[1]], [1, 2], [5]].map((args, i) =>
        Object.assign(new types[i](...args), { status: 404, at: new URL('https://example.com/') }),
      )
      const system = Object.assign(new Error('no file'), { code: 'ENOENT' })
      deepStrictEqual(await through([values, system], { classes: [...classes, Error] }), [
        values,
        system,
      ])
    })

    it("may be an ORM's documents and ids, decimals and dates", async () => {
      const schema = new mongoose.Schema({ total: 'Decimal128', items: [{ sku: String }] })
      const Order = new mongoose.Mongoose().model('Order', schema)
      const { Decimal128 } = mongoose.Types
      const classes = [
        dayjs,
        { type: ObjectId, encode: String, decode: (hex) => new ObjectId(hex) },
        { type: Decimal128, encode: String, decode: (text) => Decimal128.fromString(text) },
        { type: DateTime, encode: (at) => at.toISO(), decode: (text) => DateTime.fromISO(text) },
        {
          type: Order,
          name: 'Order',
          encode: (o) => o.toObject(),
          decode: (o) => Order.hydrate(o),
        },
      ]
      const order = new Order({ total: '9.90', items: [{ sku: 'tea' }] })
      const found = await through([order, DateTime.fromMillis(5), dayjs(7)], { classes })
      expect(found[0]).to.be.instanceOf(Order)
      expect(found[0].items[0]._id.equals(order.items[0]._id)).to.equal(true)
      expect(JSON.stringify(found[0])).to.equal(JSON.stringify(order))
      expect([found[1].plus(1).toMillis(), found[2].add(1, 'ms').valueOf()]).to.eql([6, 8])
    })

    it('are matched by name, not by identity', async () => {
      class Minified extends User {}
      await open({ classes: [User] }).set('k', new User('Ada'))
      const found = await open({ classes: [{ type: Minified, name: 'User' }] }).get('k')
      expect(found).to.be.instanceOf(Minified)
    })

    it('are plain objects, with one warning, where the class is not listed', async () => {
      class Late extends User {}
      await open({ classes: [Late] }).set('k', new Late('Ada'))
      for (const cache of [open(), open()]) deepStrictEqual(await cache.get('k'), { name: 'Ada' })
      expect((await warned()).join('|')).to.match(/^[^|]*instance of Late.*option classes[^|]*$/)
    })

    it('are not made from another encoding, or when decode throws', async () => {
      const coded = { type: User, encode: ({ name }) => name, decode: () => JSON.parse('{') }
      await open({ classes: [User] }).set('fields', new User('Ada'))
      await open({ classes: [coded] }).set('coded', new User('Ada'))
      const fails = (classes, key, pattern) =>
        rejects(open({ classes }).get(key), 'ERR_CACHE_DECODE', pattern)
      await fails([coded], 'fields', /User, which was stored without encode/)
      await fails([User], 'coded', /User, which was stored with encode/)
      await fails([coded], 'coded', /the decode of User threw/)
      await fails([{ ...coded, decode() {} }], 'coded', /returned undefined/)
      await fails([{ ...coded, async decode() {} }], 'coded', /returned a promise/)
    })

    it('are one value to a reader that knows only V8', () => {
      const encoded = new Codec({ classes: [User] }).encode([new User('Ada')])
      deepStrictEqual(deserialize(Buffer.from(encoded.slice(1), 'latin1')), [{ name: 'Ada' }])
    })
  })

  it('that lose nothing give no warning', async () => {
    const foreign = runInNewContext('({ list: [1], at: new Date(1), map: new Map([[1, {}]]) })')
    deepStrictEqual(await through(foreign), { list: [1], at: new Date(1), map: new Map([[1, {}]]) })
    deepStrictEqual(await through([parse('a=1'), 1n]), [{ a: '1' }, 1n])
    deepStrictEqual(await through(new Proxy({ at: new Date(1) }, {})), { at: new Date(1) })
    deepStrictEqual(await through([/a/g, Object('a'), Object(1)]), [/a/g, Object('a'), Object(1)])
  })

  describe('that lose something', () => {
    // A process warns once for each class, so each case needs a process of its own.
    const stage = useStage()
    const storeTwice = async (make, ...args) => {
      const actor = await stage.process()
      const found = await actor.run(
        `async (s, ...args) => {
          const [value, options] = await (${make})(s, ...args)
          const cache = new s.SharedCache(options)
          await cache.setMany([['a', value], ['b', value]])
          return cache.get('b')
        }`,
        ...args,
      )
      return [found, (await actor.warnings()).map(({ message }) => message)]
    }

    it('are stored as V8 would, with one warning for each class', async () => {
      const [found, messages] = await storeTwice((s) => {
        class Token {
          #text = 'hidden'
          static of = (token) => token.#text
        }
        class Rows extends Array {}
        class NotFound extends Error {}
        const id = new (s.require('mongoose').Types.ObjectId)('0'.repeat(24))
        const system = Object.assign(new Error('no file'), { code: 'ENOENT' })
        const byId = new Map([['a b', { id }]])
        const failed = [new NotFound('gone'), system]
        return [{ auth: { tokens: [new Token(), new Token()] }, rows: Rows.of(1), byId, failed }]
      })
      deepStrictEqual([found.auth, found.rows], [{ tokens: [{}, {}] }, [1]])
      expect(found.byId.get('a b').id).to.have.keys('buffer')
      const expected = [
        /Token \(at auth\.tokens\[0\]\).*classes: \[Token\].*encode/,
        /Rows \(at rows\)/,
        /ObjectId \(at byId\.get\('a b'\)\.id\)/,
        /NotFound \(at failed\[0\]\)/,
        /Error at failed\[1\].*fields 'code'.*classes: \[Error\]/,
      ]
      expect(messages).to.have.length(expected.length)
      expected.forEach((pattern, i) => expect(messages[i]).to.match(pattern))
    })

    it('warn of hidden fields, subclasses and twins of listed classes', async () => {
      const [, messages] = await storeTwice(() => {
        const define = () => class Twin {}
        class Base {
          [Symbol('id')] = 7
        }
        class Derived extends Base {}
        return [[new Base(), new Derived(), new (define())()], { classes: [Base, define()] }]
      })
      expect(messages).to.have.length(3)
      expect(messages[0]).to.match(/Base at value\[0\].*Symbol\(id\).*encode/)
      expect(messages[1]).to.match(/classes: \[Derived\]/)
      expect(messages[2]).to.match(/Twin.*loaded twice/)
    })

    it('warn of hidden fields in plain data, even after many other values', async () => {
      const actor = await stage.process()
      await actor.run(async (s) => {
        const cache = new s.SharedCache()
        for (let i = 0; i < 1000; i++) await cache.set('k', { plain: i })
        for (let i = 0; i < 300; i++) await cache.set('k', { where: { [Symbol('gt')]: i } })
      })
      const [{ message }, ...others] = await actor.warnings()
      expect([message, others.length].join()).to.match(/at where .*Symbol\(gt\).*,0$/)
    })
  })

  it("of the platform's other classes are never changed silently", async () => {
    const values = [
      new Headers({ a: '1' }),
      new Blob(['a']),
      new Intl.Locale('en'),
      new AbortController(),
      new DOMException('a'),
      new AggregateError([1]),
      createSecretKey(Buffer.alloc(16)),
      new WeakRef({}),
      new SharedArrayBuffer(1),
      new (class Link extends URL {})('https://example.com/'),
      DateTime.now(),
    ]
    for (const value of values) {
      const refusal = await open()
        .set('k', { field: value })
        .then(() => [])
        .catch(({ message }) => [message])
      const [told] = [...refusal, ...(await warned())]
      expect(told).to.include(value.constructor.name).and.include('field')
    }
  })

  it('that cannot be stored are refused by their place', async () => {
    const loop = { type: User, encode: (user) => ({ user }), decode: () => {} }
    const getter = Object.defineProperty({}, 'total', {
      enumerable: true,
      get: () => JSON.parse('{'),
    })
    const CASES = [
      [{ order: { onPaid() {} } }, /: order\.onPaid is a function\./],
      [[{ 'a b': Symbol() }], /value\[0\]\['a b'\] is a symbol/],
      [() => {}, /the value itself is a function/],
      [{ user: Promise.resolve() }, /user is a Promise.*Await it/],
      [{ seen: new Set([1, new WeakMap()]) }, /seen\.items\[1\] is a WeakMap/],
      [{ state: new Proxy(new Map([[1, 2]]), {}) }, /state is a Proxy of a Map/],
      [
        { price: new Decimal(1) },
        /price\.constructor is a function\. List Decimal .*encode and decode/,
      ],
      [{ getter }, /getter\.total could not be read/],
      [{ by: new User('Ada') }, /by\.user leads back/, [loop]],
      [{ by: new Secret() }, /by is a Secret for which encode returned undefined/, CLASSES],
    ]
    for (const [value, pattern, classes] of CASES)
      await rejects(open({ classes }).set('k', value), 'ERR_CACHE_INVALID_VALUE', pattern)
  })

  it('the option classes refuses what could not work', () => {
    const source = '(class Vault { #pin = 1; pin() { return this.#pin } })'
    const compiled = [
      transformSync(`result = ${source}`, { target: 'es2020' }).code,
      ts.transpile(`result = ${source}`, { target: ts.ScriptTarget.ES2020 }),
    ].map((code) => runInNewContext(`var result; ${code}; result`))
    const CASES = [
      [User, /must be an array of classes/],
      [['User'], /must be an array of classes/],
      [[() => {}], /classes\[0\] must be a class/],
      [[{ encode: String }], /must be a class/],
      [[class {}], /no name/],
      [[{ type: User, encode: String }], /both encode and decode/],
      [[{ type: User, parse: String }], /classes\[0\]\.parse/],
      [[User, class User {}], /two classes named 'User'/],
      [[class Child extends Secret {}], /private member #content.*encode/],
      [[DOMException], /internal state/],
      [[Intl.Locale], /internal state of a Locale/],
      ...compiled.map((type) => [[{ type, name: 'Vault' }], /private fields/]),
    ]
    for (const [classes, pattern] of CASES) expect(() => open({ classes })).to.throw(pattern)
    expect(() => open({ classes: [User], serializer: JSON })).to.throw(/one of the two/)

    class Counted {
      static #count = 0
      static next() {
        return ++this.#count
      }
    }
    expect(() => open({ classes: [Counted] })).not.to.throw()
  })
})
