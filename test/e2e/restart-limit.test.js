import { join } from 'node:path'
import { expect } from 'chai'
import { readProc } from '../support/processes.js'
import { ROOT, useStage } from '../support/stage.js'
import { until } from '../support/tools.js'

const MiB = 2 ** 20
const LIMIT = 200 * MiB
const NAMED = { name: 'test', maxSize: Infinity }

// pm2.test.js shows that PM2 sets this variable, and what it does about it.
describe('under a max_memory_restart', function () {
  this.timeout(120_000)
  const stage = useStage()

  const limited = (env) => stage.process({ env: { max_memory_restart: String(LIMIT), ...env } })
  const isMapped = ({ actor }) => readProc(actor.pid, 'maps').includes('memfd:hivecache')
  const statsOf = async (cache) => (await cache.stats()).client
  const codesOf = async ({ actor }) => (await actor.warnings()).map(({ code }) => code)

  const fill = (cache, count, bytes) =>
    cache.use(
      async (cache, s, count, bytes) => {
        for (let i = 0; i < count; i++) await cache.set(i, String(i).padEnd(bytes))
      },
      count,
      bytes,
    )

  async function filled(count, bytes) {
    const writer = await (await stage.process()).cache({ ...NAMED, near: false })
    await fill(writer, count, bytes)
    return writer
  }

  /** Starts all reads in one turn of the event loop, and keeps no value. */
  const readAtOnce = (cache, count, method = 'get') =>
    cache.use(
      async (cache, s, count, method) => {
        const status = () => s.require('fs').readFileSync('/proc/self/status', 'utf8')
        let shared = 0
        for (
          let i = 0;
          i < count && s.require('fs').readFileSync('/proc/self/maps').includes('memfd:hive');
          i++
        ) {
          void cache[method](i)
          shared = Math.max(shared, 1024 * /RssShmem:\s*(\d+)/.exec(status())[1])
        }
        return shared
      },
      count,
      method,
    )

  it('a loop that never yields leaves the memory in time, also after it has seen each head', async () => {
    await filled(30, 8 * MiB)
    const cache = await (await limited()).cache(NAMED)
    await readAtOnce(cache, 30, 'has')
    expect(isMapped(cache)).to.equal(true)
    expect(await readAtOnce(cache, 30)).to.be.within(8 * MiB, LIMIT / 2)
    expect(isMapped(cache)).to.equal(false)
    const keys = await cache.use(async (cache) => (await cache.getMany([0, 29])).map(Number))
    expect(keys).to.eql([0, 29])
  })

  it('a client stays out through a hand-over, says why, and returns to a cache that fits', async () => {
    await filled(1500, 100_000)
    const cache = await (await limited()).cache(NAMED)
    for (let i = 0; i < 200; i++) await cache.has(i % 20)
    expect(await statsOf(cache)).to.include({ sharedMemory: true, nearHits: 200 })

    const readAll = () =>
      cache.use(async (cache) => {
        let right = 0
        for (let i = 0; i < 1500; i++) right += Number(await cache.get(i)) === i
        return right
      })
    expect(await readAll()).to.equal(1500)
    expect(isMapped(cache)).to.equal(false)

    await cache.use((cache, s) => void cache.on('connect', () => s.gate('moved').open()))
    const restart = [join(ROOT, 'dist/esm/cli/hivecache.js'), 'restart']
    expect((await stage.spawn(process.execPath, restart).done).code).to.equal(0)
    await cache.actor.run((s) => s.gate('moved'))
    expect([await readAll(), isMapped(cache)]).to.eql([1500, false])
    expect((await statsOf(cache)).sharedMemoryReason).to.include('max_memory_restart of 200 MiB')

    await cache.clear()
    await until(() => isMapped(cache), 30_000)
    expect(await codesOf(cache)).to.eql(['HIVECACHE_PM2_MEMORY'])
  })

  it('a client that is idle leaves when its heap grows, unless the cache is too small to matter', async () => {
    const writer = await filled(1, 10)
    const cache = await (await limited()).cache(NAMED)
    await cache.actor.run((s) => void (s.ballast = Buffer.alloc(120 * 2 ** 20, 1)))
    expect([await cache.has(0), (await statsOf(cache)).nearHits]).to.eql([true, 1])
    await fill(writer, 20, MiB)
    await until(() => !isMapped(cache))
  })

  it("a child of PM2's process, which PM2 does not measure, keeps the memory", async () => {
    await filled(20, MiB)
    const pm_pid_path = stage.file('app.pid', String(process.pid))
    const cache = await (await limited({ max_memory_restart: '1000', pm_pid_path })).cache(NAMED)
    expect([await cache.has(0), (await statsOf(cache)).nearHits]).to.eql([true, 1])
  })

  for (const name of [undefined, 'test']) {
    it(`${name ? 'a daemon' : 'a primary'} warns when its entries take it near the limit`, async () => {
      const owner = await limited()
      await owner.run((s, name) => s.serve({ name }).then(() => {}), name)
      await fill(await owner.cache({ name, near: false }), 100, MiB)
      const [{ message }] = await until(() => owner.warnings().then((all) => all[0] && all))
      expect(message).to.match(/owns a cache of .* max_memory_restart of 200 MiB/)
    })
  }
})
