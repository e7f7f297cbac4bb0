import { readFileSync, symlinkSync } from 'node:fs'
import { join } from 'node:path'
import { expect } from 'chai'
import { build } from 'esbuild'
import { ROOT, useStage } from '../support/stage.js'
import { until } from '../support/tools.js'

const APP = `
import { SharedCache } from 'hivecache'

async function main() {
  let refusal
  try {
    new SharedCache({ prune: '61 * * * *' })
  } catch (error) {
    refusal = error.code
  }
  const cache = await SharedCache.open({ prune: '* * * * * *', timeout: 20000, connectTimeout: 20000 })
  const count = await cache.incr('n')
  await cache.set('brief', 1, { ttl: 1 })
  while ((await cache.size()) > 1) await new Promise((resolve) => setTimeout(resolve, 20))
  await cache.get('n')
  console.log(refusal, cache.mode, count, (await cache.stats()).client.sharedMemory)
  if (process.env.pm_id) setInterval(() => {}, 1000)
}
main()`

describe('a minified bundle', function () {
  this.timeout(120_000)
  const stage = useStage()

  async function bundle(format) {
    const outfile = stage.file(`app.${format === 'esm' ? 'mjs' : 'cjs'}`)
    const stdin = { contents: APP, resolveDir: ROOT }
    const options = { bundle: true, minify: true, platform: 'node', format }
    expect((await build({ ...options, stdin, outfile })).warnings).to.eql([])
    return outfile
  }
  const run = (file, name) =>
    stage.spawn(process.execPath, [file], { cwd: stage.directory, env: { HIVECACHE_NAME: name } })
      .done
  const said = (count, shares) => `ERR_CACHE_INVALID_OPTION daemon ${count} ${shares}\n`

  for (const format of ['esm', 'cjs']) {
    it(`starts a daemon as ${format}, with prune, and with shared memory if koffi is beside it`, async () => {
      const file = await bundle(format)
      expect(await run(file, 'alone')).to.include({ stdout: said(1, false), stderr: '' })
      symlinkSync(join(ROOT, 'node_modules'), stage.file('node_modules'))
      expect(await run(file, 'beside')).to.include({ stdout: said(1, true), stderr: '' })
    })
  }

  it('starts a daemon under PM2, which outlives a restart', async () => {
    const log = stage.file('out.log', '')
    const printed = (text) => until(() => readFileSync(log, 'utf8').includes(text), 60_000)
    try {
      await stage.pm2(
        'start',
        await bundle('cjs'),
        '--name',
        'app',
        '-i',
        '1',
        '--merge-logs',
        '-o',
        log,
      )
      await printed(said(1, false))
      await stage.pm2('restart', 'app')
      await printed(said(2, false))
    } finally {
      await stage.pm2('kill')
    }
  })
})
