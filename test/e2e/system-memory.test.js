/** What an owner takes from the system and gives back, under the limits that a system can set. */
import { mkdirSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { expect } from 'chai'
import { allocatedBy, hideKoffi, limited } from '../support/memory-file.js'
import { isStopped, readProc } from '../support/processes.js'
import { ROOT, unshared, useStage } from '../support/stage.js'
import { until } from '../support/tools.js'

const MiB = 2 ** 20
const DAEMON = { name: 'test', autostart: false }
const UNBOUNDED = { maxSize: Infinity }

const statusOf = ({ pid }, field) =>
  1024 * Number(new RegExp(`${field}:\\s+(\\d+)`).exec(readProc(pid, 'status'))[1])
const warningsOf = async (actor) => (await actor.warnings()).map(({ code }) => code)

/** In an actor. */
async function fill(cache, s, bytes, length) {
  const count = Math.floor(bytes / length)
  for (let i = 0; i < count; i++) await cache.set(i, `${i}`.padEnd(length))
  s.require('assert').equal(await cache.get(count - 1), `${count - 1}`.padEnd(length))
}

describe("the system's memory", function () {
  this.timeout(120_000)
  const stage = useStage()

  for (const [flag, field] of Object.entries({ '-v': 'VmSize', '-d': 'VmData' })) {
    it(`an owner under ulimit ${flag} evicts, and leaves its heap room to grow`, async () => {
      // What an idle process takes differs by 500 MB between versions of Node.
      const idle = statusOf(await stage.process(), field)
      const owner = await stage.process(limited(`${flag} ${(idle + 440 * MiB) / 1024}`))
      const cache = await owner.cache(UNBOUNDED)
      await cache.use(fill, 600 * MiB, 100_000)
      await owner.run((s) => void (s.kept = s.range(40, () => Array(2 ** 17).fill(0.5))))
      expect(await cache.use((cache) => cache.set('large', 'x'.repeat(20e6)))).to.equal(true)
      expect(await warningsOf(owner)).to.eql(['HIVECACHE_MEMORY'])
      expect(await cache.calculatedSize()).to.be.above(32 * MiB)
    })
  }

  it('a full owner makes room for its arrays when small entries displace large ones', async () => {
    const { primary } = await stage.cluster(0, { execArgv: ['--expose-gc'] })
    const cache = await primary.cache({ ...UNBOUNDED, ttl: 3_600_000, ttlAutopurge: true })
    await primary.run((s, MiB) => {
      const { arena } = globalThis[Symbol.for('hivecache.host')].owner.memory
      s.used = () => arena.bytes + process.memoryUsage().arrayBuffers
      // The machine has 40 MiB to spare, above its reserve.
      Object.assign(s.require('os'), {
        totalmem: () => 4096 * MiB,
        freemem: () => 296 * MiB - s.used(),
      })
      s.require('module').syncBuiltinESMExports()
    }, MiB)
    await cache.use(fill, 50 * MiB, 100_000)
    await cache.use(async (cache, s) => {
      for (let i = 1; i <= 70; i++) await cache.setMany(s.range(5000, (j) => [i * 5000 + j, 1]))
    })
    expect(await primary.run((s) => (globalThis.gc(), s.used()))).to.be.within(28 * MiB, 42 * MiB)
  })

  it('a client does not map memory that would take the last of its address space', async () => {
    await stage.daemon()
    const client = await stage.process()
    await stage.limitAddressSpace(client, 1100 * MiB)
    const { sharedMemoryReason } = (await (await client.cache(DAEMON)).stats()).client
    expect(sharedMemoryReason).to.match(/too little address space/)
  })

  for (const length of [10_000, 1_000_000]) {
    it(`without koffi, clear gives back the memory of values of ${length} bytes`, async () => {
      const owner = await stage.process()
      await owner.run(hideKoffi)
      const [cache, other] = [await owner.cache(UNBOUNDED), await owner.cache({ namespace: 'b' })]
      // Once glibc has freed a large block, it takes smaller ones from a heap that shrinks only at its end.
      await cache.set('large', 'x'.repeat(8 * MiB))
      await cache.delete('large')
      await cache.use(fill, 300 * MiB, length)
      await other.set('last', 'x'.repeat(MiB))
      const full = statusOf(owner, 'VmRSS')
      await cache.clear()
      await until(() => statusOf(owner, 'VmRSS') < full - 250 * MiB)
    })
  }

  it('pages that a reader brings back after their value was deleted are freed again', async () => {
    const daemon = await stage.daemon()
    const [cache, reader] = [await daemon.cache(DAEMON), await stage.process()]
    await cache.set('kept', 'k'.repeat(300_000))
    await cache.use((cache) => cache.set('large', 'x'.repeat(40 * 2 ** 20)))
    const readerCache = await reader.cache(DAEMON)
    // The reader stops itself between finding the value and copying it.
    const reading = readerCache.use(async (cache, s) => {
      const { StoreReader } = await s.import('../../dist/esm/worker/memory/store-reader.js')
      const { lookUp } = StoreReader.prototype
      StoreReader.prototype.lookUp = function (...args) {
        StoreReader.prototype.lookUp = lookUp
        const found = lookUp.apply(this, args)
        process.kill(process.pid, 'SIGSTOP')
        return found
      }
      return cache.get('large')
    })
    await until(() => isStopped(reader.pid))
    await cache.delete('large')
    await until(() => allocatedBy(daemon.pid) < 4 * MiB)
    await daemon.pause()
    reader.signal('SIGCONT')
    await until(() => allocatedBy(daemon.pid) > 40 * MiB)
    daemon.signal('SIGCONT')
    expect(await reading).to.equal(undefined)
    await until(() => allocatedBy(daemon.pid) < 4 * MiB)
    expect(await readerCache.get('kept')).to.equal('k'.repeat(300_000))
  })

  it("without a robust list, a blocked client never reads a dead owner's value", async () => {
    const setRobustList = process.arch === 'arm64' ? '99' : '273'
    const prefix = [process.execPath, join(ROOT, 'test/support/refuse-call.js'), setRobustList]
    const first = await stage.daemon('test', {}, { prefix })
    const cache = await (await stage.process()).cache(DAEMON)
    await cache.set('k', 'old')
    const { client } = await cache.stats()
    const blocked = await stage.blockBeforeGet(cache, 'k')
    await first.kill()
    await (await (await stage.daemon()).cache(DAEMON)).set('k', 'new')
    expect(await blocked.unblock()).to.be.oneOf(['new', undefined])
    expect(client.sharedMemoryReason).to.match(/owner cannot share.*no robust list/)
  })

  describe('in a cgroup', () => {
    const NO_LIMIT = '9223372036854771712'
    const [V1, V2] = ['4:memory:/a/b\n0::/', '0::/a/b']
    const version1 = (folder, limit, more) => ({
      [`memory/${folder}/memory.limit_in_bytes`]: limit,
      [`memory/${folder}/memory.soft_limit_in_bytes`]: NO_LIMIT,
      [`memory/${folder}/memory.usage_in_bytes`]: 0,
      ...more,
    })
    const version2 = (folder, limit, more) => ({
      [`${folder}/memory.max`]: limit,
      [`${folder}/memory.high`]: 'max',
      [`${folder}/memory.current`]: 0,
      ...more,
    })

    /**
     * Offers `mebibytes` to an owner that sees these files in place of the system's, and resolves to the
     * MiB that it keeps. Each group's usage is `used` and what the owner's arena has taken.
     */
    async function kept(test, membership, files, mebibytes, used = 0) {
      const root = stage.file('cgroup')
      for (const [name, content] of Object.entries(files)) {
        mkdirSync(dirname(join(root, name)), { recursive: true })
        writeFileSync(join(root, name), `${content}\n`)
      }
      const mounts =
        'mount --bind "$0" /sys/fs/cgroup && mount --bind "$1" /proc/$$/cgroup && shift && exec "$@"'
      const own = stage.file('membership', `${membership}\n`)
      const prefix = [...unshared(test, '--mount').prefix, 'sh', '-c', mounts, root, own]
      const cache = await (await stage.process({ prefix })).cache(UNBOUNDED)
      const usages = Object.keys(files).filter((name) => /usage|current/.test(name))
      await cache.use(
        async (cache, s, paths, count, used) => {
          const { arena } = globalThis[Symbol.for('hivecache.host')].owner.memory
          for (let i = 0; i < count; i++) {
            if (i % 4 === 0)
              for (const path of paths)
                s.require('fs').writeFileSync(path, `${used + arena.bytes}\n`)
            await cache.set(i, 'x'.repeat(2 ** 20 - 200))
          }
        },
        usages.map((name) => join(root, name)),
        mebibytes,
        used,
      )
      return cache.size()
    }

    const TIGHT = {
      'a parent, in version 2': [V2, { ...version2('a', 256 * MiB), ...version2('a/b', 'max') }],
      'a parent, in version 1': [V1, { ...version1('a', 256 * MiB), ...version1('a/b', NO_LIMIT) }],
      'a parent that a container cannot see': [
        V1,
        version1('.', NO_LIMIT, { 'memory/memory.stat': `hierarchical_memory_limit ${256 * MiB}` }),
      ],
      "a group below a container's own": [
        V1,
        { ...version1('.', NO_LIMIT), ...version1('b', 256 * MiB) },
      ],
      'memory.high': [V2, version2('a/b', 'max', { 'a/b/memory.high': 256 * MiB })],
    }
    for (const [name, [membership, files]] of Object.entries(TIGHT)) {
      it(`evicts in time for the 256 MiB of ${name}`, async function () {
        // A reserve of 32 MiB stays free, and an eighth of the arena's size for the arrays beside it.
        expect(await kept(this, membership, files, 260)).to.be.within(190, 205)
      })
    }

    const soft = { 'memory/a/b/memory.soft_limit_in_bytes': 128 * MiB }
    const stat = (file, field) => ({ [file]: `inactive_file 0\n${field} ${900 * MiB}` })
    const ROOMY = {
      'a soft limit below the hard one': [V1, version1('a/b', 2048 * MiB, soft), 100],
      'a soft limit alone': [V1, version1('a/b', NO_LIMIT, soft), 100],
      'the cached files of the groups below': [
        V1,
        version1('a/b', 1024 * MiB, stat('memory/a/b/memory.stat', 'total_inactive_file')),
        1024,
      ],
      'reclaimable slabs': [
        V2,
        version2('a/b', 1024 * MiB, stat('a/b/memory.stat', 'slab_reclaimable')),
        1024,
      ],
    }
    for (const [name, [membership, files, used]] of Object.entries(ROOMY)) {
      it(`does not evict for ${name}`, async function () {
        expect(await kept(this, membership, files, 100, used * MiB)).to.equal(100)
      })
    }

    it('does not count shared memory as reclaimable', async function () {
      const files = version2('a/b', 1024 * MiB, {
        'a/b/memory.stat': `file ${900 * MiB}\nshmem ${900 * MiB}`,
      })
      expect(await kept(this, V2, files, 30, 1000 * MiB)).to.be.within(10, 16)
    })
  })
})
