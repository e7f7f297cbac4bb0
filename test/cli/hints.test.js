import { join } from 'node:path'
import { expect } from 'chai'
import { ROOT, useStage } from '../support/stage.js'

const BIN = join(ROOT, 'dist/esm/cli/hivecache.js')
const HOUR = 3_600_000

describe('the hivecache command, given a near miss', function () {
  this.timeout(60_000)
  const stage = useStage({ shared: true })
  let cache

  before(async () => {
    cache = await (await stage.daemon('shop')).cache({ name: 'shop', namespace: 'sessions' })
    await cache.setMany([
      ['a1', 1],
      [7, 1],
    ])
  })

  async function check(line, code, stdout, stderr, input = '') {
    const args = [BIN, ...line.split(' '), '--timeout', '20s']
    const result = await stage.spawn(process.execPath, args, { input }).done
    expect(result.stderr, line).to.match(stderr)
    expect(result, line).to.include({ code, stdout })
  }

  it('names the namespace or the daemon on stderr, and keeps its output and exit code', () =>
    Promise.all([
      check('keys -n sesions', 0, '', /"sesions" has no entries\. Did you mean -n sessions\?\n$/),
      check(
        'keys --json',
        0,
        '[\n]\n',
        /^\{"hint":".*default\\" has no entries\. .* -n: sessions.*"\}\n$/,
      ),
      check('get a1 -n Sessions', 1, '', /no key "a1" .* Did you mean -n sessions\?/),
      check('dump -n sessons', 1, '', /Did you mean -n sessions\?/),
      check('keys --name shpo', 3, '', /Did you mean --name shop\?/),
      check('keys -n sessions --prefix b', 0, '', /^$/),
    ]))

  it('names the flag for a pattern or a numeric key', () =>
    Promise.all([
      check('del a* -n sessions', 1, 'Deleted 0.\n', /Use hivecache del --prefix a\./),
      check('get 7 -n sessions', 1, '', /add --number/),
    ]))

  it('echoes a TTL, and says when a write makes a namespace', () =>
    check(
      'set k v --ttl 60 -n sessoins',
      0,
      'Stored.\n',
      /--ttl 60s\.\n.*The TTL is 60ms\.\n.*"sessoins" is new\. Did you mean -n sessions\?\n$/,
    ))

  it('loads a saved dump() as cache.load() would', async () => {
    const open = (namespace, ttl) => cache.actor.cache({ name: 'shop', namespace, ttl })
    const [from, into] = [await open('from', 5 * HOUR), await open('into', HOUR)]
    await from.set('timed', { n: [1] }, { tags: ['t'] })
    await from.set('lasting', 2, { ttl: 0 })
    const extra = [
      ['plain', { value: 3 }],
      ['old', { value: 4, ttl: 5, start: 5 }],
    ]
    const saved = JSON.stringify([...(await from.dump()), ...extra], null, 2)
    await check('load -n into', 0, 'Loaded 3 entries. 1 had expired.\n', /^(\w+ \d+%\n)*$/, saved)
    expect(await into.rentries()).to.eql([
      ['timed', { n: [1] }],
      ['lasting', 2],
      ['plain', 3],
    ])
    expect(await into.getRemainingTTL('timed')).to.be.within(4.9 * HOUR, 5 * HOUR)
    expect(await into.getRemainingTTL('lasting')).to.equal(Infinity)
    expect(await into.getRemainingTTL('plain')).to.be.within(0.9 * HOUR, HOUR)
    expect(await into.deleteByTag('t')).to.equal(1)
  })
})
