/** Values in processes that are restricted, short of memory, or of another release. */
import { join } from 'node:path'
import { expect } from 'chai'
import { RELEASES, useRelease } from '../support/released.js'
import { ROOT, useStage } from '../support/stage.js'

const SERIES = join(ROOT, 'test/support/value-series.js')
const CODEC = join(ROOT, 'dist/esm/values/codec.js')
const DAEMON = { name: 'test', autostart: false, max: 10_000 }

describe('values', function () {
  this.timeout(120_000)
  const stage = useStage()

  /** An actor needs `eval` and an unfrozen prototype, so these tests run a program of their own. */
  async function resultOf(flags, task, ...args) {
    const source = `import * as hivecache from 'hivecache'
      const result = await (${task})(hivecache, ...${JSON.stringify(args)})
      console.log(JSON.stringify(result))`
    const argv = [...flags, '--input-type=module', '--eval', source]
    const { code, stdout, stderr } = await stage.spawn(process.execPath, argv).done
    expect(code, stderr).to.equal(0)
    return JSON.parse(stdout)
  }

  async function crossSeries({ SharedCache }, path, options, freezes) {
    const { series, misreadFrom } = await import(path)
    const values = series(3, { tables: 3, others: 300 })
    const cache = await SharedCache.open({ ...options, timeout: 20_000 })
    if (freezes) Object.freeze(Object.prototype)
    await cache.setMany([...values.entries()])
    return [await misreadFrom(cache, values), (await cache.stats()).client.nearHits > 0]
  }

  it('are exact under --disallow-code-generation-from-strings', async () => {
    await stage.daemon()
    const flags = ['--disallow-code-generation-from-strings']
    expect(await resultOf(flags, crossSeries, SERIES, DAEMON, false)).to.eql([[], true])
  })

  it("are exact when Object's prototype is frozen", async () => {
    await stage.daemon()
    expect(await resultOf([], crossSeries, SERIES, DAEMON, true)).to.eql([[], true])
  })

  it('of a million shapes fit in a small heap, and leave a recurring shape its fast form', async () => {
    async function task(_, path) {
      const codec = new (await import(path)).Codec()
      const row = (i) => ({ id: i, name: 'a' })
      let wrong = 0
      let asJson = 0
      for (let i = 0; i < 1e6; i++) {
        const name = `field ${i}`
        if (codec.decode(codec.encode({ [name]: new Date(i) }))[name].getTime() !== i) wrong++
        if (i % 10 === 0 && codec.encode(row(i))[0] === '{') asJson++
      }
      return { wrong, asJson }
    }
    const { wrong, asJson } = await resultOf(['--max-old-space-size=64'], task, CODEC)
    expect(wrong).to.equal(0)
    expect(asJson).to.be.below(20_000)
  })

  it('that share one long string are refused before they fill the heap', async () => {
    async function task({ SharedCache }) {
      const text = 'x'.repeat(2 ** 20)
      const cache = new SharedCache({ mode: 'local' })
      const rows = (more) => Array.from({ length: 1000 }, (_, id) => ({ id, text, ...more(id) }))
      const kinds = [() => ({}), () => ({ at: new Date() }), (id) => ({ [`field ${id}`]: 1 })]
      return Promise.all(kinds.map((more) => cache.set('k', rows(more)).catch(({ code }) => code)))
    }
    expect(await resultOf(['--max-old-space-size=256'], task)).to.eql(
      Array(3).fill('ERR_CACHE_TOO_LARGE'),
    )
  })

  for (const version of RELEASES) {
    describe(`beside release ${version}`, () => {
      const release = useRelease(version)

      for (const owner of ['old', 'new']) {
        it(`cross in both directions through the ${owner} daemon`, async () => {
          const old = { program: release.actor }
          await stage.daemon('test', {}, owner === 'old' ? old : {})
          const actors = await Promise.all([stage.process(old), stage.process()])
          const caches = await Promise.all(actors.map((actor) => actor.cache(DAEMON)))
          for (const [seed, writer] of caches.entries()) {
            const load = async (_, s, path, seed) => {
              s.tools = await s.import(path)
              s.values = s.tools.series(seed, { tables: 3, others: 300 })
            }
            await Promise.all(caches.map((cache) => cache.use(load, SERIES, seed)))
            await writer.use((cache, s) => cache.setMany([...s.values.entries()]))
            const misread = await caches[1 - seed].use((cache, s) =>
              s.tools.misreadFrom(cache, s.values),
            )
            expect(misread).to.eql([])
          }
        })
      }
    })
  }
})
