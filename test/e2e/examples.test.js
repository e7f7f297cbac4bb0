import { expect } from 'chai'
import { describeWithRedis, startRedis } from '../support/redis.js'
import { useStage } from '../support/stage.js'
import { range, seeded } from '../support/tools.js'

async function outputOf(stage, args, env) {
  const { code, stdout, stderr } = await stage.spawn(process.execPath, args, { env }).done
  expect({ code, stderr }).to.eql({ code: 0, stderr: '' })
  return stdout
}

describe('the examples', function () {
  this.timeout(120_000)
  const stage = useStage()

  const OUTPUTS = {
    'read-through': 'Product 7\nProduct 7\ndatabase queries: 1\n',
    keyv: "{ name: 'first' }\n{ name: 'second' }\n",
    'rate-limit': '200\n200\n429\n',
    session: 'visit 1\nvisit 2\n',
    metrics: 'hivecache_misses_total{namespace="users"} 1\n',
  }
  for (const [name, output] of Object.entries(OUTPUTS)) {
    it(`${name} runs`, async () => {
      expect(await outputOf(stage, [`examples/${name}.js`])).to.include(output)
    })
  }

  describeWithRedis('the layers example', () => {
    it('computes in its first run, and finds the value in Redis in its second', async () => {
      const env = { REDIS_URL: (await startRedis(stage)).url }
      for (const counts of ['computed 1, found in Redis 0', 'computed 0, found in Redis 1']) {
        expect(await outputOf(stage, ['examples/layers.js'], env)).to.include(`.000Z }\n${counts}`)
      }
    })
  })

  it('the demo ends by itself, with fewer origin calls from the shared cache', async () => {
    const output = await outputOf(stage, ['scripts/demo.js'])
    const [shared, apart] = [...output.matchAll(/% +([\d,]+)/g)].map(([, n]) =>
      Number(n.replace(',', '')),
    )
    expect(shared).to.be.within(1, apart - 1)
    expect(output).to.match(/Customer \d+ joined on \w+ \w+ \d+ 202[34]\./)
  })

  it('the benchmark replays a trace through real workers with the hits of lru-cache', async () => {
    const random = seeded(7)
    const trace = stage.file(
      'trace.txt',
      range(3000, () => Math.floor(random() ** 3 * 400)).join('\r\n'),
    )
    const output = await outputOf(stage, [
      'scripts/bench/index.js',
      '--trace',
      trace,
      '--capacity',
      '40',
    ])
    expect(output).to.match(/shared, one worker +([\d,]+) +[\d.]+% +\1 +\1\n/)
    expect(output).to.match(/one client of a daemon +([\d,]+) +[\d.]+% +\1 +\1\n/)
  })
})
