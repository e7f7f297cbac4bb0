/**
 * Runs the samples of the guides as the pages have them. Those that need Fastify, and the files of
 * docs/recipes.md, run in test/hosts.
 */
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { join } from 'node:path'
import { expect } from 'chai'
import express from 'express'
import ts from 'typescript'
import { ROOT } from './support/stage.js'

const require = createRequire(import.meta.url)
const { SharedCache } = require('hivecache')
const AsyncFunction = (async () => {}).constructor
const read = (file) => readFileSync(join(ROOT, file), 'utf8')
const run = (source, given) =>
  new AsyncFunction(...Object.keys(given), source)(...Object.values(given))

async function withServer(app, use) {
  const server = app.listen(0, '127.0.0.1')
  await once(server, 'listening')
  try {
    await use(`http://127.0.0.1:${server.address().port}`)
  } finally {
    server.closeAllConnections()
    server.close()
  }
}

/** For each page, a check of each sample in order. A check gets the sample's constants. */
const SAMPLES = {
  'docs/fetching.md': [
    async ({ users, user, tagged, db }) => {
      expect([user, tagged, db.calls]).to.eql([{ name: '7' }, { name: '8' }, 2])
      expect([await users.deleteByTag('users'), await users.keys()]).to.eql([1, ['7']])
      await users.destroy()
    },
    async ({ findUser, cache, db }) => {
      expect([await findUser('7'), await findUser('7'), db.calls]).to.eql([
        { name: '7' },
        { name: '7' },
        1,
      ])
      expect(await cache.getRemainingTTL('user:7')).to.be.within(1, 60_000)
    },
  ],
  'docs/integrations.md': [
    async ({ keyv, manager }) => {
      expect([await manager.wrap('k', () => 1), await manager.wrap('k', () => 2)]).to.eql([1, 1])
      await keyv.clear()
      await keyv.disconnect()
    },
    ({ limiter }) =>
      withServer(
        express().use(limiter, (request, response) => response.json(request.rateLimit.remaining)),
        async (url) => {
          for (const left of [99, 98]) expect(await (await fetch(url)).json()).to.equal(left)
        },
      ),
    ({ sessions }) =>
      withServer(
        express().use(sessions, ({ session }, response) =>
          response.json((session.visits = (session.visits ?? 0) + 1)),
        ),
        async (url) => {
          const first = await fetch(url)
          await first.json()
          const [cookie] = first.headers.get('set-cookie').split(';')
          expect(await (await fetch(url, { headers: { cookie } })).json()).to.equal(2)
        },
      ),
    async ({ text, remove }) => {
      const { register } = require('prom-client')
      for (const metrics of [text, await register.metrics()])
        expect(metrics).to.include('hivecache_up 1')
      remove()
      expect(await register.metrics()).not.to.include('hivecache_up')
    },
  ],
}

describe('the guides', () => {
  let cache
  beforeEach(() => (cache = new SharedCache({ namespace: 'guides' })))
  afterEach(() => cache.destroy())

  for (const [page, checks] of Object.entries(SAMPLES)) {
    for (const [i, [, sample]] of [...read(page).matchAll(/^```ts\n(.*?)^```/gms)].entries()) {
      it(`have a sample that works: ${page}, number ${i + 1}`, async () => {
        const db = { calls: 0, find: async (name) => (db.calls++, { name }) }
        const given = { require, exports: {}, SharedCache, cache, db, id: '7', secret: 's' }
        const names = [...sample.matchAll(/^const (\w+)/gm)].map(([, name]) => name)
        const options = { module: 'commonjs', target: 'es2022', esModuleInterop: true }
        const made = await run(`${ts.transpile(sample, options)}\nreturn { ${names} }`, given)
        await checks[i]({ ...given, ...made })
      })
    }
  }

  it('have a file for each recipe, which test/hosts runs', () => {
    const files = [...read('docs/recipes.md').matchAll(/examples\/recipes\/([\w.-]+)\)/g)]
    for (const [, file] of files) expect(read('test/hosts/recipes.test.js')).to.include(file)
    expect(files).to.have.length(read('docs/recipes.md').match(/^## /gm).length)
  })

  describe('say what to write in place of the calls of other caches:', () => {
    const [HOUR, MINUTE] = [3_600_000, 60_000]
    // Each call meets the key 'a', with the value 'old' and an hour to live, and leaves this value and TTL.
    const EFFECTS = {
      'set(key, value, { ttl: 60_000 })': ['new', MINUTE],
      'set(key, value, { ttl: ms })': ['new', MINUTE],
      'set(key, value, { ttl })': ['new', MINUTE],
      'setMany([[key, value]])': ['new', Infinity],
      'setIfAbsent(key, value)': ['old', HOUR],
      'update(key, (old) => (old === undefined ? undefined : value))': ['new', HOUR],
      'getOrSet(key, fn, { ttl: ms })': ['old', HOUR],
      'touch(key, ttl)': ['old', MINUTE],
      'touch(key, 60_000)': ['old', MINUTE],
      'getRemainingTTL(key)': ['old', HOUR],
      'configure({ max: n })': ['old', HOUR],
      'deleteMany(keys)': [undefined, 0],
      "deleteByPrefix('a')": [undefined, 0],
    }
    const page = read('docs/migrating.md')
    const tables = page.slice(
      page.indexOf('## From lru-cache\n'),
      page.indexOf('## From layered-cache'),
    )
    const lastCells = [...tables.matchAll(/\|([^|]*)\|$/gm)].map(([, cell]) => cell).join()
    const calls = [...lastCells.matchAll(/`((?!redisLayer)\w+\([^`]+\))`/g)].map(([, call]) => call)

    for (const call of new Set(calls)) {
      it(call, async () => {
        await cache.set('a', 'old', { ttl: HOUR })
        const given = {
          cache,
          key: 'a',
          keys: ['a'],
          value: 'new',
          ttl: MINUTE,
          ms: MINUTE,
          n: 1,
          fn: () => 'new',
        }
        await run(`await cache.${call}`, given)
        const left = Math.ceil((await cache.getRemainingTTL('a')) / MINUTE) * MINUTE
        expect([await cache.get('a'), left]).to.eql(EFFECTS[call])
      })
    }

    it('each call that is checked here', () =>
      expect(calls).to.include.members(Object.keys(EFFECTS)))
  })
})
