import { expect } from 'chai'
import { useStage } from '../support/stage.js'
import { rejects, until } from '../support/tools.js'

describe('with no file descriptor left', function () {
  this.timeout(60_000)
  const stage = useStage()
  const FEW = { prefix: ['sh', '-c', 'ulimit -n 200 && exec "$@"', 'sh'] }
  const QUICK = { name: 'test', failsafe: 'reject', timeout: 500, connectTimeout: 500 }

  const exhaust = (actor, spare = 0) =>
    actor.run((s, spare) => {
      const fs = s.require('fs')
      s.held = []
      try {
        for (;;) s.held.push(fs.openSync('/dev/null'))
      } catch {
        for (const fd of s.held.splice(0, spare)) fs.closeSync(fd)
      }
    }, spare)
  const release = (actor) => actor.run((s) => s.held.forEach((fd) => s.require('fs').closeSync(fd)))

  for (const [doing, spare] of [
    ['connect', 0],
    ['start a daemon', 2],
  ]) {
    it(`a client that cannot ${doing} says so, and recovers`, async () => {
      if (spare === 0) await stage.daemon()
      const client = await stage.process(FEW)
      await exhaust(client, spare)
      const cache = await client.cache(QUICK, { open: false })
      const error = await rejects(cache.set('k', 1), 'ERR_CACHE_UNAVAILABLE')
      expect(error.message).to.match(/process has run out of file descriptors.*ulimit -n/)
      await release(client)
      await until(() => cache.set('k', 1).catch(() => false))
    })
  }

  it('a client that could connect and no more maps the memory later', async () => {
    await stage.daemon()
    const client = await stage.process(FEW)
    await exhaust(client, 1)
    const cache = await client.cache({ name: 'test' })
    expect((await cache.stats()).client.sharedMemoryReason).to.include('EMFILE')
    await release(client)
    await until(async () => (await cache.stats()).client.sharedMemory)
  })

  it("an owner's clients are not told that there is no owner", async () => {
    await exhaust(await stage.daemon('test', {}, FEW))
    const cache = await (await stage.process()).cache(QUICK, { open: false })
    // A call that ends in the middle of an attempt is only told that the owner does not answer.
    await until(async () => /file descriptors/.test((await rejects(cache.get('k'))).message))
  })

  it('an owner says that it cannot write its snapshot', async () => {
    const owner = await stage.process(FEW)
    await owner.run((s, snapshot) => s.serve({ snapshot }).then(() => {}), stage.file('snapshot'))
    await owner.run((s) => s.serve().then((server) => server.close()))
    await owner.run((s) => new s.SharedCache().set('k', 1))
    await exhaust(owner)
    void owner.run(() => process.exit())
    expect((await owner.child.done).stderr).to.match(/cannot be written: EMFILE/)
  })
})
