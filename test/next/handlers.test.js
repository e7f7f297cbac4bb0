import { existsSync, readdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect } from 'chai'
import * as edge from '../../dist/esm/next/edge.js'
import { useStage } from '../support/stage.js'
import { range, until } from '../support/tools.js'
import { instance, makeBuild } from './instances.js'

describe("Next's handlers", () => {
  const stage = useStage()
  const logged = () =>
    readdirSync(stage.runtime, { recursive: true }).filter((file) => /log.*\.json$/.test(file))

  describe('on two instances', () => {
    let daemon, build, a, b
    const namespace = (namespace) => daemon.cache({ name: 'test', namespace })

    beforeEach(async () => {
      build = makeBuild(stage, 'one')
      daemon = await stage.daemon()
      ;[a, b] = await Promise.all([instance(stage, build), instance(stage, build)])
    })

    it('revalidate by any of 128 tags, and leave other pages alone', async () => {
      const tags = range(128, (i) => String(i).padEnd(256, 't'))
      await a.set('/many', 'old', tags)
      await a.set('/other', 'other', ['other'])
      expect(await b.get('/many')).to.equal('old')
      await a.revalidate(tags[127])
      expect(await b.get('/many')).to.equal(undefined)
      await a.revalidate(tags)
      await b.set('/many', 'new', tags)
      expect([await a.get('/many'), await a.get('/other'), await a.get('/built')]).to.eql([
        'new',
        'other',
        'build',
      ])
      expect(logged()).to.eql([])
    })

    it('apply a soft tag of 1,024 characters to data and to functions', async () => {
      const softTags = ['_N_T_/'.padEnd(1024, 'p')]
      await a.run((s) => s.request().set('k', { kind: 'FETCH', revalidate: 900 }, { tags: [] }))
      await a.keep('f')
      expect(await b.find('k', { kind: 'FETCH', softTags })).not.to.equal(null)
      expect(await b.result('f', softTags)).to.eql({ text: 'result', revalidate: 900 })
      await a.run((s, tags) => s.functions.updateTags(tags), softTags)
      expect(await b.find('k', { kind: 'FETCH', softTags })).to.equal(null)
      expect(await b.result('f', softTags)).to.equal(undefined)
      expect(await b.result('f')).to.include({ text: 'result' })
    })

    it('do not serve a render that began before a revalidation', async () => {
      await a.run((s) => void (s.slow = s.request()))
      const timestamp = await a.run(() => performance.timeOrigin + performance.now())
      await b.revalidate('t')
      await a.run((s) => s.slow.set('/p', s.page('old', ['t']), {}))
      await a.keep('f', { tags: ['t'], timestamp })
      expect([await b.get('/p'), await b.result('f')]).to.eql([undefined, undefined])
    })

    it('serve stale entries under a profile, also after a failed render has set them again', async () => {
      await a.set('/p', 'old', ['t'])
      await a.keep('f', { tags: ['t'] })
      await a.revalidate('t', { expire: 3600 })
      await b.run(async (s) => {
        const handler = s.request()
        await handler.set('/p', (await handler.get('/p', { kind: 'APP_PAGE' })).value, {})
      })
      const { value, lastModified, cacheControl } = await b.find('/p')
      expect(value.html).to.equal('old')
      const now = await b.run(() => performance.timeOrigin + performance.now())
      expect(lastModified + cacheControl.revalidate * 1000).to.be.below(now)
      expect(await b.result('f')).to.eql({ text: 'result', revalidate: -1 })
    })

    it('keep no result whose stream fails or whose lifetime is 0', async () => {
      await a.keep('dynamic', { expire: 0 })
      await a.run((s) => {
        const value = new ReadableStream({
          pull: (controller) => controller.error(new Error('cut')),
        })
        return s.functions.set(
          'cut',
          Promise.resolve({ value, tags: [], timestamp: Date.now(), expire: 900 }),
        )
      })
      expect([await b.result('dynamic'), await b.result('cut')]).to.eql([undefined, undefined])
    })

    it('remember a revalidation when entries and records are evicted', async () => {
      await a.set('/p', 'old', ['t'])
      await a.revalidate(['t', 'built'])
      await (await namespace('next:tags')).clear()
      expect(await b.get('/p')).to.equal(undefined)
      await (await namespace('next')).clear()
      expect(await b.get('/built')).to.equal(undefined)
      await b.set('/built', 'new', ['built'])
      expect(await a.get('/built')).to.equal('new')
    })

    it('do not return to the prerendered page when one rendered on demand is evicted', async () => {
      await a.run((s) =>
        s.request({ 'x-prerender-revalidate': 'id' }).set('/built', s.page('new', []), {}),
      )
      expect(await b.get('/built')).to.equal('new')
      await (await namespace('next')).clear()
      expect(await b.get('/built')).to.equal(undefined)
    })

    it("do not return to the build's 404 when a page rendered on demand is evicted", async () => {
      const find = (key) => b.find(key, { kind: 'PAGES' })
      for (const key of ['/draft', '/index', `/route-cache/PAGES/${'0'.repeat(64)}/$/draft`]) {
        expect(await find(key), key).to.equal(null)
        await a.run(
          (s, key) => s.request({ 'x-prerender-revalidate': 'id' }).set(key, { kind: 'PAGES' }, {}),
          key,
        )
        await (await namespace('next')).clear()
        expect(await find(key), key).to.eql({ value: null, lastModified: -1 })
      }
      expect(await find('/other')).to.equal(null)
    })

    it('apply a revalidation between the prerendering and the copy into standalone output', async () => {
      const second = makeBuild(stage, 'two')
      await instance(stage, second, { env: { NEXT_PHASE: 'phase-production-build' } })
      await a.revalidate('built')
      await a.run((s) => s.block(50))
      writeFileSync(join(second, '../BUILD_ID'), 'two')
      expect(await (await instance(stage, second)).get('/built')).to.equal(undefined)
    })

    it('keep images after the records were lost, though one handler stores them all', async () => {
      await a.run((s) => void (s.images = s.request()))
      await a.revalidate('t')
      await (await namespace('next:tags')).clear()
      await a.get('/built')
      await a.run((s) => (s.tick(), s.images.set('i', { kind: 'IMAGE' }, {})))
      expect((await b.find('i', { kind: 'IMAGE' }))?.value).to.eql({ kind: 'IMAGE' })
    })

    it("keep two builds' pages apart, and remember the other's revalidation under a new owner", async () => {
      const second = makeBuild(stage, 'two')
      await a.set('/p', 'one', [])
      await a.keep('f')
      const next = await instance(stage, second)
      expect([await next.get('/p'), await next.result('f')]).to.eql([undefined, undefined])
      await next.set('/p', 'two', [])
      expect([await b.get('/p'), await next.get('/p')]).to.eql(['one', 'two'])
      await a.revalidate('built')
      await daemon.kill()
      await stage.daemon()
      const later = await instance(stage, second)
      expect(await later.get('/built')).to.equal(undefined)
      expect(await later.warnings()).to.eql([])
    })

    it('serve prerendered pages under a new owner if nothing was revalidated', async () => {
      expect(await a.get('/built')).to.equal('build')
      await daemon.kill()
      await stage.daemon()
      expect(await (await instance(stage, build)).get('/built')).to.equal('build')
    })

    it('hold and deliver a revalidation whose instance could not reach the owner, and died', async () => {
      await a.set('/p', 'old', ['t'])
      expect(await b.get('/p')).to.equal('old')
      const hasty = await instance(stage, build, { options: { timeout: 200 } })
      await until(() => hasty.get('/p'))
      await daemon.pause()
      for (const tag of ['t', 'u', 'v']) await hasty.revalidate(tag)
      expect(logged()).to.have.length(1)
      expect((await hasty.warnings()).map(({ message }) => message).join()).to.include(
        'kept on disk',
      )
      await hasty.kill()
      daemon.signal('SIGCONT')
      await until(async () => {
        expect(await b.get('/p')).to.equal(undefined)
        return logged().length === 0
      })
      expect(await a.get('/p')).to.equal(undefined)
    })

    it('miss, and do not fail, while the owner is away', async () => {
      const hasty = await instance(stage, build, { options: { timeout: 50 } })
      await until(() => hasty.get('/built'))
      await daemon.kill()
      await hasty.set('/p', 'new', [])
      await hasty.keep('f')
      expect([await hasty.get('/p'), await hasty.result('f')]).to.eql([undefined, undefined])
      expect(await hasty.find('/draft', { kind: 'PAGES' })).to.include({ lastModified: -1 })
      expect((await hasty.warnings()).map(({ code }) => code)).to.include('HIVECACHE_NEXT')
    })
  })

  it('refuse a revalidation on the edge, unless it has no tags', async () => {
    const handler = new edge.PageHandler()
    await handler.revalidateTag([])
    expect(await handler.revalidateTag('t').catch(String)).to.include('edge runtime')
  })

  const phases = {
    build: { env: { NEXT_PHASE: 'phase-production-build' } },
    dev: { context: { dev: true } },
    "dev's workers": { env: { NODE_ENV: 'development' } },
  }
  for (const [phase, settings] of Object.entries(phases)) {
    it(`keep to their own process in next ${phase}`, async () => {
      const alone = await instance(stage, stage.file('none'), {
        ...settings,
        options: { autostart: true },
      })
      await alone.set('/p', 'mine', ['t'])
      expect(await alone.get('/p')).to.equal('mine')
      await alone.revalidate('t')
      expect(await alone.get('/p')).to.equal(undefined)
      expect([stage.daemons(), existsSync(stage.runtime)]).to.eql([[], false])
    })
  }
})
