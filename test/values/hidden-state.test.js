/** An object whose state is not in its own fields is refused or warned of, with a cure that works. */
import { createSecretKey, generateKeyPairSync, webcrypto } from 'node:crypto'
import { PassThrough, Readable } from 'node:stream'
import { runInThisContext } from 'node:vm'
import { expect } from 'chai'
import { transformSync } from 'esbuild'
import { SharedCache } from 'hivecache'
import { useStage } from '../support/stage.js'
import { range, rejects } from '../support/tools.js'

describe('hidden state', () => {
  let warnings, opened
  const note = ({ code, message }) => code === 'HIVECACHE_VALUE_CHANGED' && warnings.push(message)
  const warned = () => new Promise((resolve) => setImmediate(() => resolve(warnings.splice(0))))
  const open = (options) =>
    opened[opened.push(new SharedCache({ mode: 'local', namespace: 'hidden', ...options })) - 1]
  const through = (value, options) => open(options).getOrSet(opened.length, () => value)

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

  const [BODY, STREAM, ENCODE] = [/await its text\(\)/, /Read it to its end/, /encode.*decode/]
  const PLATFORM = {
    Response: [() => new Response('{}'), BODY],
    'a subclass of Response': [
      () => Object.assign(new (class Page extends Response {})(), { n: 1 }),
      BODY,
    ],
    Request: [() => new Request('http://127.0.0.1/'), BODY],
    Blob: [() => new Blob(['a']), BODY],
    File: [() => new File(['a'], 'a.txt'), BODY],
    ReadableStream: [() => new Blob(['a']).stream(), STREAM],
    Readable: [() => new Readable(), STREAM],
    PassThrough: [() => new PassThrough(), STREAM],
    WritableStream: [() => new WritableStream(), ENCODE],
    Headers: [() => new Headers({ a: '1' }), ENCODE],
    FormData: [() => new FormData(), ENCODE],
    AbortController: [() => new AbortController(), ENCODE],
    AbortSignal: [() => AbortSignal.abort(), ENCODE],
    'a secret key': [() => createSecretKey(Buffer.alloc(16)), ENCODE],
    'a public key': [() => generateKeyPairSync('ed25519').publicKey, ENCODE],
    CryptoKey: [
      () => webcrypto.subtle.generateKey({ name: 'AES-GCM', length: 128 }, true, ['encrypt']),
      ENCODE,
    ],
    TextDecoder: [() => new TextDecoder(), ENCODE],
    'Intl.NumberFormat': [() => new Intl.NumberFormat('de'), ENCODE],
  }
  for (const [name, [make, cure]] of Object.entries(PLATFORM)) {
    it(`in ${name} is refused, listed or not`, async () => {
      const value = await make()
      await rejects(through({ value }), 'ERR_CACHE_INVALID_VALUE', cure)
      // Depending on how Node keeps the state, either the constructor or the call refuses.
      await rejects((async () => through({ value }, { classes: [value.constructor] }))(), cure)
    })
  }

  it("in the platform's classes comes back through encode and decode", async () => {
    const key = createSecretKey(Buffer.alloc(16, 1))
    const classes = [
      { type: Headers, encode: (headers) => [...headers], decode: (pairs) => new Headers(pairs) },
      { type: key.constructor, encode: (key) => key.export(), decode: createSecretKey },
    ]
    const found = await through([new Headers({ a: '1' }), key], { classes })
    expect([found[0].get('a'), found[1].equals(key)]).to.eql(['1', true])
  })

  const states = new WeakMap()
  const stateOf = (object) => states.get(object) ?? states.set(object, {}).get(object)
  const SECRET = Symbol('secret')
  function Older(secret) {
    this.id = 1
    this.keep(secret)
  }
  Older.prototype.keep = function (secret) {
    states.set(this, secret)
  }
  Older.prototype.reveal = function () {
    return states.get(this)
  }
  const minified = transformSync(
    'return class { #secret; constructor(s) { this.#secret = s } reveal() { return this.#secret } }',
    { target: 'es2020', minify: true },
  ).code
  const PARENTS = {
    'a WeakMap': Older,
    'a WeakMap behind a function': class {
      constructor(secret) {
        this.id = 1
        stateOf(this).secret = secret
      }
      reveal() {
        return stateOf(this).secret
      }
    },
    'minified private fields': runInThisContext(`(() => { ${minified} })()`),
    'a symbol': class {
      constructor(secret) {
        this[SECRET] = secret
      }
      reveal() {
        return this[SECRET]
      }
    },
    'a closure': class {
      constructor(secret) {
        Object.defineProperty(this, 'reveal', { value: () => secret })
      }
    },
  }
  for (const [i, [where, Parent]] of Object.entries(PARENTS).entries()) {
    it(`that a parent class keeps in ${where} is warned of, listed or not`, async () => {
      const type = { [`Vault${i}`]: class extends Parent {} }[`Vault${i}`]
      for (const classes of [[], [type]]) {
        await through(new type('pin'), { classes })
        const [message, ...others] = await warned()
        expect([message, others.length].join()).to.match(/Vault\d.*encode.*,0$/)
      }
      const item = { type, encode: (vault) => vault.reveal(), decode: (pin) => new type(pin) }
      expect((await through(new type('pin'), { classes: [item] })).reveal()).to.equal('pin')
    })
  }

  it('is not suspected in an empty instance that only has a string tag', async () => {
    class EmptyHeaders {
      get [Symbol.toStringTag]() {
        return 'EmptyHeaders'
      }
    }
    await open({ classes: [EmptyHeaders] }).set('k', new EmptyHeaders())
    expect(await opened[0].get('k')).to.be.instanceOf(EmptyHeaders)
  })

  it('is not suspected in a class that only hands itself to a function', async () => {
    class Point {
      x = 1
      move(name, to) {
        Reflect.set(this, name, to)
        return Object.keys(this).length + String(this).trim()
      }
    }
    expect(await through(new Point(), { classes: [Point] })).to.be.instanceOf(Point)
  })

  // A process warns once of each loss, so each of these names its field differently.
  it('in the fields of a Buffer or a typed array is warned of', async () => {
    class Pixels extends Uint8Array {}
    const CASES = {
      contentType: Buffer.from('a'),
      'content type': Buffer.alloc(2 ** 20),
      width: new Float32Array(2),
      height: new Pixels(2),
      order: new DataView(new ArrayBuffer(1)),
      owner: new ArrayBuffer(1),
    }
    for (const [field, view] of Object.entries(CASES)) {
      await through(Object.assign(view, { [field]: 'the secret' }), { classes: [Pixels] })
      expect((await warned()).join())
        .to.include(field)
        .and.not.include('secret')
    }
    await through({ body: Object.assign(Buffer.alloc(0), { etag: 1 }) })
    expect((await warned()).join()).to.match(/Buffer at body .*etag.*beside it/)
  })

  it('under ever new names causes a bounded number of warnings', async () => {
    class Tagged {}
    const values = range(100, (i) => Object.assign(new Tagged(), { [Symbol(i)]: i }))
    await through(values, { classes: [Tagged] })
    expect(await warned()).to.have.length(16)
  })
})

describe('hidden state, in a process of its own,', () => {
  const stage = useStage()

  it('is found in a single value that follows many others', async () => {
    const actor = await stage.process()
    await actor.run(async (s) => {
      class Row {
        id = 1
      }
      const cache = new s.SharedCache({ classes: [Row] })
      const hide = (object, name) => Object.defineProperty(object, name, { value: 1 })
      for (let i = 0; i < 300; i++)
        await cache.set('k', { where: {}, at: new Date(), row: new Row() })
      for (const value of [
        { where: { [Symbol('gt')]: 1 } },
        hide({ another: 'shape' }, 'total'),
        Object.defineProperty({ hash: 1 }, 'toJSON', { value: () => ({}) }),
        { at: Object.assign(new Date(), { zone: 'UTC' }) },
        hide(Object.assign(new Row(), { more: 1 }), 'dirty'),
        Object.assign(Buffer.from('a'), { contentType: 'text/plain' }),
      ])
        await cache.set('k', value)
      await new s.SharedCache().set('k', hide([1], 'meta'))
    })
    const fields = (await actor.warnings()).map(
      ({ message }) => /fields '?(.*?)'?\./.exec(message)[1],
    )
    expect(fields).to.eql(['Symbol(gt)', 'total', 'toJSON', 'zone', 'dirty', 'contentType', 'meta'])
  })

  it('in a method is explained to a worker that has clone: false', async () => {
    const { primary, workers } = await stage.cluster(1)
    const [own, cache] = await Promise.all(
      [primary, workers[0]].map((actor) => actor.cache({ clone: false, max: 9 })),
    )
    const set = (cache) => cache.set('k', { method() {} })
    expect(await own.use(set)).to.equal(true)
    for (const call of [() => cache.use(set), () => cache.get('k')])
      await rejects(call(), 'ERR_CACHE_INVALID_VALUE', /clone: false holds only in the owner/)
  })
})
