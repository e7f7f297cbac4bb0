/** Runs every case in test/behaviour inside a real client of each kind of owner. */
import { expect } from 'chai'
import { CASES } from './behaviour/index.js'
import { useStage } from './support/stage.js'

const inWorker = async (stage, options) => (await stage.cluster(1, options)).workers[0]
const ofDaemon = (stage) => stage.daemon().then(() => stage.process())
const daemon = { name: 'test', autostart: false }

const SETUPS = {
  'one process': ['local', (stage) => stage.process()],
  'one process without near reads': ['local', (stage) => stage.process(), { near: false }],
  'a cluster worker': ['cluster', inWorker],
  'a cluster worker through the socket': ['cluster', inWorker, { near: false }],
  'a cluster worker on the cluster channel': [
    'cluster',
    (stage) => inWorker(stage, { env: { HIVECACHE_DIR: `${stage.file('a-file', '')}/run` } }),
  ],
  'a worker thread': ['cluster', async (stage) => (await stage.cluster(0)).primary.thread()],
  "a daemon's client": ['daemon', ofDaemon, daemon],
  "a daemon's client through the socket": ['daemon', ofDaemon, { ...daemon, near: false }],
}

for (const [where, [mode, start, options]] of Object.entries(SETUPS)) {
  describe(`behaviour in ${where}`, () => {
    const stage = useStage({ shared: true })
    let actor
    before(async () => (actor = await start(stage)))

    it(`has the mode ${mode}, and the read path that it should`, async () => {
      const cache = await actor.cache(options)
      expect(await cache.use((cache) => cache.mode)).to.equal(mode)
      expect((await cache.stats()).client.sharedMemory).to.equal(options?.near !== false)
    })

    for (const title of CASES.keys()) {
      it(title, () =>
        actor.run(
          async (s, ...args) => (await s.import('../behaviour/index.js')).runCase(s, ...args),
          title,
          options,
        ),
      )
    }
  })
}
