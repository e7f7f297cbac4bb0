import { mkdirSync, readFileSync, rmSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { expect } from 'chai'
import { ORDER } from '../support/classes.js'
import { SAMPLES } from '../support/samples.js'
import { ROOT, useStage } from '../support/stage.js'
import { range, until } from '../support/tools.js'

const BIN = join(ROOT, 'dist/esm/cli/hivecache.js')
const FIXTURE = join(ROOT, 'test/fixtures/version-1.jsonl')
const HOUR = 3_600_000

describe('the hivecache command', function () {
  this.timeout(60_000)
  const stage = useStage()
  const start = (args, options) => stage.spawn(process.execPath, [BIN, ...args], options)
  const run = (...args) => start(args, { input: '' }).done

  async function ok(...args) {
    const { code, stdout, stderr } = await run(...args)
    expect(code, stderr).to.equal(0)
    return stdout
  }
  const json = async (...args) => JSON.parse(await ok(...args, '--json'))

  async function fails(code, pattern, ...args) {
    const result = await run(...args)
    expect(result.stderr, args.join(' ')).to.match(pattern)
    expect(result, args.join(' ')).to.include({ code, stdout: '' })
  }

  async function serving(...flags) {
    const child = start(['serve', ...flags])
    await until(() => child.output.stdout.includes('Serving'))
    return child
  }

  const withCache = async (options) => (await stage.daemon()).cache({ name: 'test', ...options })

  it('has help for each command, and a version', async () => {
    const commands = [...(await ok('--help')).matchAll(/^ {2}(\w+)/gm)].map(([, name]) => name)
    expect(commands.join(' ')).to.equal(
      'serve list status top get set del keys clear dump load restart stop',
    )
    expect(await ok('set', '--help'))
      .to.include('set KEY VALUE')
      .and.include('--ttl TIME')
    expect(await ok('--version')).to.match(/^\d+\.\d+\.\d+\n$/)
  })

  it('prints, dumps and loads instances of classes that it does not have', async () => {
    const actor = await stage.daemon()
    await actor.run(async (s) => {
      s.shop = await s.import('./classes.js')
      s.cache = await s.SharedCache.open({ name: 'test', timeout: 20_000, classes: s.shop.CLASSES })
      await s.cache.set('k', s.shop.makeOrder())
    })
    expect(await ok('get', 'k')).to.match(/User \{[^]*Decimal \{ encoded: '0\.1' \}/)
    const file = stage.file('dump.jsonl', await ok('dump'))
    await ok('clear', '-n', 'default')
    await ok('load', file)
    expect(await actor.run(async (s) => s.shop.describeOrder(await s.cache.get('k')))).to.equal(
      ORDER,
    )
  })

  it('exits with 2 on bad usage and 3 with no owner, and starts none', async () => {
    await fails(2, /Usage/)
    await fails(2, /no command "gte"/, 'gte')
    await fails(2, /get KEY/, 'get')
    await fails(2, /no flag --ttl/, 'get', 'k', '--ttl', '1s')
    await fails(2, /--ttl takes .* not "soon"/, 'set', 'k', 'v', '--ttl', 'soon')
    await fails(2, /--prefix is empty/, 'del', '--prefix', '')
    await fails(3, /No owner named "x"/, 'get', 'k', '--name', 'x')
    await fails(3, /^\{"error":"No owner is running/, 'status', '--json')
    expect([await json('list'), stage.daemons()]).to.eql([[], []])
  })

  it('serves with default bounds, stops, and comes back warm', async () => {
    const flags = [
      '--name',
      'app',
      '--snapshot',
      stage.file('snapshot'),
      '--max-size',
      '512mb',
      '--ttl',
      '10m',
    ]
    const first = await serving(...flags)
    await fails(4, /already has an owner/, 'serve', ...flags)
    await ok('set', 'k', 'v')
    expect((await json('status')).namespaces[0].settings).to.include({
      maxSize: 2 ** 29,
      ttl: 600_000,
    })
    expect(await json('stop')).to.eql({ stopped: true, name: 'app', pid: first.pid })
    const second = await serving(...flags)
    expect([(await first.done).code, await ok('get', 'k')]).to.eql([0, 'v\n'])
    second.kill('SIGTERM')
    expect(await second.done).to.include({ code: 0, stderr: '' })
    expect(readFileSync(stage.file('snapshot'), 'utf8')).to.include('"value":"v"')
  })

  describe('stop exits with 1, and says why the snapshot was lost,', () => {
    const withSnapshot = () => stage.daemon('test', { snapshot: stage.file('snapshot') })

    it('when the file cannot grow', async () => {
      const limited = 'ulimit -f 8 && exec "$@"'
      const args = [process.execPath, BIN, 'serve', '--snapshot', stage.file('snapshot')]
      const daemon = stage.spawn('sh', ['-c', limited, 'sh', ...args])
      await until(() => daemon.output.stdout.includes('Serving'))
      await ok('set', 'k', 'v'.repeat(20_000))
      await fails(1, /Stopped the daemon .* snapshot was lost.* EFBIG/, 'stop')
      const { code, stderr } = await daemon.done
      expect([code, /cannot be written: EFBIG/.test(stderr)]).to.eql([4, true])
    })

    it('when its directory has gone', async () => {
      mkdirSync(stage.file('state'))
      await serving('--snapshot', stage.file('state/snapshot'))
      rmSync(stage.file('state'), { recursive: true })
      await fails(1, /^\{"error":".*directory does not exist.*"snapshotLost"/, 'stop', '--json')
    })

    it('when a damaged file is in its place', async () => {
      stage.file('snapshot', 'damaged')
      await withSnapshot()
      await fails(1, /could not be loaded/, 'stop')
    })

    it('when the daemon dies while it writes', async () => {
      const daemon = await withSnapshot()
      await daemon.run((s) => {
        s.require('fs').fsyncSync = () => process.kill(process.pid, 'SIGKILL')
        s.require('module').syncBuiltinESMExports()
      })
      await fails(1, /died while it wrote/, 'stop')
    })
  })

  it("serve writes its snapshot at nodemon's signal, which still ends it", async () => {
    const daemon = await serving('--snapshot', stage.file('snapshot'))
    await ok('set', 'k', 'v')
    daemon.kill('SIGUSR2')
    expect((await daemon.done).signal).to.equal('SIGUSR2')
    expect(readFileSync(stage.file('snapshot'), 'utf8')).to.include('"value":"v"')
  })

  it('stops by itself with --idle', async () => {
    expect(await ok('serve', '--idle', '50ms')).to.include('no client for 50 ms')
  })

  it('lists daemons and primaries, and reaches either', async () => {
    const [cache, { primary }] = [await withCache(), await stage.cluster(0)]
    await cache.set('k', 'in the daemon')
    await (await primary.cache()).set('k', 'in the primary')
    expect((await json('list')).map(({ kind, pid, entries }) => [kind, pid, entries])).to.eql([
      ['daemon', cache.actor.pid, 1],
      ['primary', primary.pid, 1],
    ])
    await fails(2, /Choose an owner/, 'clear')
    expect(await ok('get', 'k', '--name', 'test')).to.equal('in the daemon\n')
    expect(await ok('get', 'k', '--pid', String(primary.pid))).to.equal('in the primary\n')
    await fails(2, /Only a daemon/, 'stop', '--pid', String(primary.pid))
    await primary.pause()
    expect(await ok('list', '--timeout', '1s')).to.include('does not answer')
    await fails(3, /No answer/, 'status', '--pid', String(primary.pid), '--timeout', '200ms')
  })

  it('sets, gets, lists, deletes and clears', async () => {
    const cache = await withCache({ namespace: 'users' })
    const n = ['-n', 'users']
    await ok('set', 'a', '{"n":1}', '--parse', '--ttl', '2h', '--tag', 't', ...n)
    await ok('set', '7', 'seven', '--number', ...n)
    await start(['set', 'b', '-', ...n], { input: 'piped' }).done
    expect(await cache.rentries()).to.eql([
      ['a', { n: 1 }],
      [7, 'seven'],
      ['b', 'piped'],
    ])
    expect(await json('get', 'a', ...n)).to.deep.include({
      value: { n: 1 },
      ttl: 2 * HOUR,
      tags: ['t'],
    })
    expect([await json('keys', ...n), await ok('keys', '--limit', '1', ...n)]).to.eql([
      ['b', 7, 'a'],
      'b\n',
    ])
    await fails(1, /no key "a" in the namespace "default"/, 'get', 'a')
    expect(await json('del', 'b', '--tag', 't', ...n)).to.eql({ deleted: 2 })
    expect((await run('del', 'b', ...n)).code).to.equal(1)
    await fails(1, /no namespace "typo"/, 'clear', '-n', 'typo')
    expect([await json('clear', '--all'), await cache.size()]).to.eql([{ cleared: ['users'] }, 0])
  })

  it('never prints a control character of a key, a value or a name', async () => {
    const nasty = 'a\x1b[2J\x9b\u202e\r\x07'
    const cache = await withCache({ namespace: nasty })
    await cache.setMany([
      [nasty, nasty],
      ['object', { [nasty]: new Set([nasty]) }],
    ])
    const n = ['-n', nasty]
    const commands = [
      ['get', nasty, ...n],
      ['get', 'object', ...n],
      ['get', `${nasty}?`],
      ['keys', ...n],
      ['status'],
      ['status', '--json'],
      ['dump'],
      ['top', '--count', '1', '--interval', '10'],
    ]
    for (const args of commands) {
      const { stdout, stderr } = await run(...args)
      expect(stdout + stderr, args[0])
        .to.match(/a\\(u001b|x1B)/)
        .and.not.match(/[^\P{Cc}\n]|\u202e/u)
    }
  })

  it('top shows the rate and the hit rate of the last interval', async () => {
    const cache = await withCache({ near: false })
    await cache.set('k', 1)
    void cache.use(async (cache) => {
      for (;;) await cache.getMany(['k', 'k', 'k', 'missing'])
    })
    const [sample] = (await json('top', '--count', '1', '--interval', '500ms')).namespaces
    expect(sample).to.include({ hitRate: 0.75, clients: 1 })
    expect(sample.operationsPerSecond).to.be.above(0)
    expect(await ok('top', '--count', '2', '--interval', '300ms')).to.match(
      /default +75\.0% .*[▁-█]{2} +1 +89 B +1\n/,
    )
  })

  describe('dump and load', () => {
    it('keep types, order, deadlines, sizes and tags, in all namespaces', async () => {
      const cache = await withCache()
      const other = await cache.actor.cache({ name: 'test', namespace: 'other', maxSize: 1e6 })
      await cache.setMany(SAMPLES)
      await other.setMany(
        range(5000, (i) => [i, i]),
        { ttl: 5 * HOUR, size: 2, tags: ['t'] },
      )
      expect(await json('dump', stage.file('dump'))).to.eql({ dumped: 5008 })
      expect(statSync(stage.file('dump')).mode & 0o777).to.equal(0o600)
      await Promise.all([cache.set('later', 1), other.clear()])
      expect(await json('load', stage.file('dump'), '--replace')).to.include({ loaded: 5008 })
      expect(await cache.rentries()).to.eql(SAMPLES)
      expect([await other.rkeys(), await other.calculatedSize()]).to.eql([range(5000), 10_000])
      expect(await other.getRemainingTTL(0)).to.be.within(4.9 * HOUR, 5 * HOUR)
      expect(await other.deleteByTag('t')).to.equal(5000)
    })

    it('load adds from a pipe, into another namespace, and skips what has expired', async () => {
      const cache = await withCache({ namespace: 'into', ttl: HOUR })
      await cache.set('there', 1)
      const input =
        '{"namespace":"x","key":"a","value":1}\n{"namespace":"x","key":"there","value":2,"expires":5}'
      const { stdout } = await start(['load', '-n', 'into'], { input }).done
      expect(stdout).to.equal('Loaded 1 entries. 1 had expired.\n')
      expect([await cache.getMany(['there', 'a']), await cache.getRemainingTTL('a')]).to.eql([
        [1, 1],
        Infinity,
      ])
    })

    it('load reads a version 1 dump however it was saved', async () => {
      const cache = await withCache()
      const text = readFileSync(FIXTURE, 'utf8')
      const crlf = `\ufeff\r\n${text.replaceAll('\n', '\r\n  \r\n')}`
      const wide = (text) => Buffer.from(text, 'utf16le')
      for (const saved of [
        text,
        text.trim(),
        crlf,
        wide(crlf),
        wide(crlf).swap16(),
        wide(text),
        text.replaceAll('\n', '\r'),
      ]) {
        await ok('load', stage.file('saved', saved), '--replace')
        expect(await cache.getMany(SAMPLES.map(([key]) => key))).to.eql(
          SAMPLES.map(([, value]) => value),
        )
      }
    })

    it('load reports a bad line by number, and changes nothing', async () => {
      const cache = await withCache()
      await cache.set('kept', 1)
      const good = Buffer.from(
        `${range(3000, (i) => `{"key":${i},"value":1}`).join('\r\n')}\r\n\r\n`,
      )
      const BAD = [
        ['{"key":"k","val', /not JSON/],
        ['{"key":"k"}', /no value/],
        ['{"key":null,"value":1}', /its key must be/],
        ['{"key":"k","value":1,"__proto__":{}}', /unknown field '__proto__'/],
        ['{"key":"k","value":"!","type":"buffer"}', /base64/],
        ['{"key":"k","value":"AAAA","type":"v8"}', /cannot be read/],
        [Buffer.from('{"key":"é","value":1}', 'latin1'), /not UTF-8/],
      ]
      for (const [line, reason] of BAD) {
        const file = stage.file('bad', Buffer.concat([good, Buffer.from(line)]))
        await fails(
          2,
          new RegExp(`Line 3002 .*${reason.source}.*Nothing was loaded`),
          'load',
          file,
          '--replace',
        )
      }
      await fails(2, /no entries/, 'load', stage.file('empty', ''), '--replace', '-n', 'default')
      await fails(2, /Cannot read/, 'load', stage.file('missing'))
      expect(await cache.keys()).to.eql(['kept'])
    })

    it('show progress when they take long, and end quietly on a closed pipe', async () => {
      const cache = await withCache()
      await cache.use((cache, s) => cache.setMany(s.range(20_000, (i) => [i, 'x'.repeat(100)])))
      const fast = stage.file('fast.cjs', 'let now = 0; performance.now = () => (now += 300)')
      const slowly = (...args) =>
        start([...args, '--timeout', '1h'], { env: { NODE_OPTIONS: `--require ${fast}` } }).done
      expect((await slowly('dump', stage.file('dump'))).stderr).to.match(/Dumping \d+%/)
      expect((await slowly('load', stage.file('dump'))).stderr).to.match(
        /Checking \d+%[^]*Loading \d+%/,
      )
      const child = start(['dump'])
      child.stdout.once('data', () => child.stdout.destroy())
      expect(await child.done).to.include({ code: 0, stderr: '' })
    })
  })
})
