import { existsSync, rmSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { expect } from 'chai'
import { isRunning, isStopped } from '../support/processes.js'
import { ROOT, useStage } from '../support/stage.js'
import { freePorts, until } from '../support/tools.js'
import { buildApp, deploy } from './next-app.js'

for (const version of [16, 15]) {
  describe(`Next ${version}, with two instances under PM2`, function () {
    this.timeout(300_000)
    // Hooks run in this order, and PM2 would restart what the stage ends.
    after(() => stage.pm2('kill'))
    const stage = useStage({ shared: true })
    const setData = (text) => stage.file('data', text)
    let built, afterBuild, a, b

    async function request(port, path, options) {
      const response = await fetch(`http://127.0.0.1:${port}${path}`, options)
      const body = await response.text()
      expect(response.status, body).to.equal(200)
      const [, data, id] = /\[\[(\w+) (\w+)]]/.exec(body) ?? []
      return { data, id, cache: response.headers.get('x-nextjs-cache') }
    }
    const revalidate = (port, what) =>
      request(port, '/revalidate', { method: 'POST', body: JSON.stringify(what) })

    /** Resolves to the page once one instance serves what the other has read. */
    const onBoth = (path) =>
      until(async () => {
        const [first, second] = [await request(a, path), await request(b, path)]
        return first.id === second.id && second
      })

    /** Each instance has a port of its own, so that a test can choose between them. */
    async function start(folder, count, { isNewBuild } = {}) {
      const ports = await freePorts(count)
      const script = version === 16 ? deploy(built.app, stage.file(folder)) : built.command
      if (isNewBuild) {
        // A build is known by its id and its files' time, so a later copy without these stands for another.
        rmSync(join(dirname(script), '.next/server/app/hivecache-began'))
        rmSync(join(dirname(script), '.next/server/pages/hivecache-began'), { force: true })
      }
      const apps = ports.map((port) => ({
        name: `shop-${port}`,
        script,
        ...(version === 16
          ? { cwd: dirname(script) }
          : { cwd: built.app, args: 'start -H 127.0.0.1' }),
        env: { ...built.env, PORT: port, HOSTNAME: '127.0.0.1' },
      }))
      const { code, stderr } = await stage.pm2(
        'start',
        stage.file('apps.json', JSON.stringify({ apps })),
      )
      expect(code, stderr).to.equal(0)
      for (const port of ports) await until(() => request(port, '/edge').catch(() => false), 60_000)
      return ports
    }

    before(async () => {
      Object.assign(stage.env, { DATA: setData('build'), HIVECACHE_NAME: 'shop' })
      built = await buildApp(version, stage.env)
      afterBuild = { daemons: stage.daemons(), hasRuntime: existsSync(stage.runtime) }
      setData('live')
      ;[a, b] = await start('first', 2)
    })

    it('builds with no daemon, and with no warning of ours or about the config', () => {
      expect(afterBuild).to.eql({ daemons: [], hasRuntime: false })
      expect(built.output).not.to.match(/Invalid next\.config|Unrecognized key|hivecache|koffi/i)
    })

    it('serves prerendered pages from the start', async () => {
      for (const path of ['/built', '/static', '/legacy', '/untouched']) {
        for (const port of [a, b]) {
          expect(await request(port, path), path).to.include({ data: 'build', cache: 'HIT' })
        }
      }
    })

    it('takes its options from the config', async () => {
      const cli = [join(ROOT, 'dist/esm/cli/hivecache.js'), 'keys', '--namespace', 'shop']
      const { stdout, stderr } = await stage.spawn(process.execPath, cli).done
      expect(stdout, stderr).to.include('/untouched')
    })

    it('serves a page that the other instance rendered', async () => {
      const { id } = await request(a, '/item/shared')
      await until(async () => (await request(a, '/item/shared')).cache === 'HIT')
      expect(await request(b, '/item/shared')).to.include({ data: 'live', id })
    })

    it('answers a hit from shared memory while the owner is stopped', async () => {
      const daemon = await stage.theDaemon()
      for (const port of [a, b]) await request(port, '/untouched')
      process.kill(daemon, 'SIGSTOP')
      try {
        await until(() => isStopped(daemon))
        expect(await request(b, '/untouched')).to.include({ data: 'build', cache: 'HIT' })
        expect(await request(a, '/item/away')).to.include({ data: 'live' })
      } finally {
        process.kill(daemon, 'SIGCONT')
      }
    })

    const cases = [
      ['/built', { tag: 'built' }],
      ['/built', { path: '/built' }],
      ['/many', { tag: 'many127' }],
      ['/static', { path: '/static' }],
      ['/dynamic', { path: '/dynamic' }],
    ]
    if (version === 16) {
      cases.push(['/item/one', { tag: 'one' }])
      cases.push(['/function', { tag: 'function' }], ['/function', { path: '/function' }])
    }
    for (const [index, [path, what]] of cases.entries()) {
      it(`revalidates ${path} on the other instance by ${JSON.stringify(what)}`, async () => {
        const before = await onBoth(path)
        setData(`new${index}`)
        expect(await request(b, path)).to.include({ data: before.data })
        await revalidate(a, what)
        expect(await request(b, path)).to.include({ data: `new${index}` })
        expect(await onBoth(path)).to.include({ data: `new${index}` })
      })
    }

    it('revalidates a page of the pages router', async () => {
      setData('demanded')
      await request(a, '/api/legacy')
      expect(await request(b, '/legacy')).to.include({ data: 'demanded', cache: 'HIT' })
    })

    for (const tag of version === 16 ? ['built', 'dynamic', 'function'] : []) {
      const path = `/${tag}`
      it(`serves ${path} stale while it is revalidated under a profile`, async () => {
        const { data } = await onBoth(path)
        setData(`later_${tag}`)
        await revalidate(a, { tag, profile: 'max' })
        expect(await request(b, path)).to.include({ data })
        await until(async () => (await request(a, path)).data === `later_${tag}`)
      })
    }

    it('does not keep a render that began before a revalidation', async () => {
      setData('held')
      const slow = request(a, '/item/slow')
      await until(() => existsSync(stage.file('data.reached')))
      setData('after')
      await revalidate(b, { tag: 'slow' })
      stage.file('data.go', '')
      expect(await slow).to.include({ data: 'held' })
      for (const port of [b, a])
        expect(await request(port, '/item/slow')).to.include({ data: 'after' })
    })

    if (version === 16) {
      it("keeps two builds' pages apart, and shares their revalidations", async () => {
        setData('old')
        await revalidate(a, { path: '/static' })
        await onBoth('/static')
        const [next] = await start('second', 1, { isNewBuild: true })
        expect(await request(next, '/static')).to.include({ data: 'build' })
        expect(await request(a, '/static')).to.include({ data: 'old' })
        setData('both')
        await revalidate(a, { path: '/static' })
        expect(await request(next, '/static')).to.include({ data: 'both' })
      })
    }

    it('does not return to a prerendered page when the owner is lost', async () => {
      const daemon = await stage.theDaemon()
      setData('restarted')
      process.kill(daemon, 'SIGKILL')
      await until(() => !isRunning(daemon))
      for (const port of [a, b]) expect((await request(port, '/built')).data).not.to.equal('build')
      expect(await onBoth('/built')).to.include({ data: 'restarted' })
      expect(await onBoth('/legacy')).to.include({ data: 'restarted' })
    })

    after(() => built && rmSync(built.app, { recursive: true, force: true }))
  })
}
