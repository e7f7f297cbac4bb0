// npm run chaos -- [--faults N] [--seed N]. The seed fixes the faults and the calls, not their timing.
import { readFileSync } from 'node:fs'
import { parseArgs } from 'node:util'
import { Stage } from '../../test/support/stage.js'
import { range, seeded, sleep, until } from '../../test/support/tools.js'
import { violationsIn } from './check.js'
import { FAULTS } from './faults.js'

const CLIENTS = 4
/** After this many faults, every lane of every client must show that it still gets answers. */
const CHECKPOINT = 10

class World {
  stage = new Stage()
  clients = []
  files = []

  constructor(seed) {
    this.seed = seed
    this.random = seeded(seed)
  }

  async start() {
    await this.stage.open()
    await this.startDaemon()
    this.clients = await Promise.all(range(CLIENTS, () => this.#newClient()))
  }

  spawn() {
    return this.stage.process({ execArgv: ['--max-old-space-size=128'] })
  }

  /** Resolves to whether it became the owner. */
  serveIn(actor) {
    const serve = (s, snapshot) =>
      s.serve({ name: 'chaos', snapshot }).then(
        () => true,
        (error) => (error.code === 'ERR_CACHE_ALREADY_SERVED' ? false : Promise.reject(error)),
      )
    return actor.run(serve, this.stage.file('snapshot'))
  }

  async expectWinners(expected, candidates) {
    const actors = await Promise.all(range(candidates, () => this.spawn()))
    const won = await Promise.all(actors.map((actor) => this.serveIn(actor)))
    const winners = actors.filter((_, i) => won[i])
    if (winners.length !== expected)
      throw new Error(`${winners.length} daemons took the name, not ${expected}.`)
    await Promise.all(actors.filter((_, i) => !won[i]).map((actor) => actor.kill()))
    return winners
  }

  async startDaemon() {
    ;[this.daemon] = await this.expectWinners(1, this.random() < 0.2 ? 3 : 1)
  }

  /** Never the first, which so lives through everything. */
  async replaceClient(end) {
    const index = 1 + this.random.int(CLIENTS - 1)
    await end(this.clients[index])
    this.clients[index] = await this.#newClient()
  }

  async checkProgress() {
    for (const client of this.clients) {
      const progress = () => client.run((s) => s.progress)
      const before = await progress()
      await until(async () =>
        (await progress()).every((count, lane) => count > before[lane]),
      ).catch(() => {
        throw new Error(
          `A call of process ${client.pid} never settled, or its service never came back.`,
        )
      })
    }
  }

  records() {
    const linesOf = (file) => readFileSync(file, 'utf8').split('\n').slice(0, -1)
    return this.files.flatMap((file) => linesOf(file).map((line) => JSON.parse(line)))
  }

  async #newClient() {
    const file = this.stage.file(`history-${this.files.length}`)
    const number = this.files.push(file)
    const client = await this.spawn()
    const start = async (s, module, ...args) => (await s.import(module)).startTraffic(s, ...args)
    await client.run(start, import.meta.resolve('./traffic.js'), number, this.seed, file)
    return client
  }
}

const { values } = parseArgs({ options: { faults: { type: 'string' }, seed: { type: 'string' } } })
const [faults, seed] = [Number(values.faults ?? 1000), Number(values.seed ?? 1)]
if (!(faults >= 1) || !Number.isInteger(seed))
  throw new Error('--faults and --seed take whole numbers.')

const world = new World(seed)
const names = Object.keys(FAULTS)
const counts = Object.fromEntries(names.map((name) => [name, 0]))
process.on('SIGINT', () => void world.stage.close().then(() => process.exit(130)))
try {
  await world.start()
  for (let done = 1; done <= faults; done++) {
    // Each kind comes once before chance takes over, so that a short run has them all.
    const name = names[done - 1] ?? world.random.pick(names)
    await sleep(20 + world.random.int(150))
    await FAULTS[name](world)
    counts[name]++
    if (done % CHECKPOINT === 0 || done === faults) await world.checkProgress()
    if (done % 100 === 0) console.log(`${done} faults`)
  }
  const nearHits = await until(() => world.clients[0].run((s) => s.nearHits().catch(() => 0)))
  await Promise.all(world.clients.map((client) => client.kill()))

  const records = world.records()
  const violations = violationsIn(records)
  const total = (op) => records.filter((record) => record.op === op).length
  const ratioOf = ({ op, storeBytes, maxSize }) => (op === 'usage' ? storeBytes / maxSize : 0)
  const peak = records.reduce((most, record) => Math.max(most, ratioOf(record)), 0)
  console.table(counts)
  console.log(
    `Seed ${seed}: ${total('read')} values read, ${total('write')} writes, ${total('load')} loads and ` +
      `${2 * total('count')} increments checked; ${total('usage')} checks of the bounds, with at most ${peak.toFixed(2)} × maxSize; ` +
      `${nearHits} near hits in the first client; ${violations.length} violations.`,
  )
  // A flood of one kind must not hide the others.
  for (const kind of new Set(violations.map(([kind]) => kind))) {
    const own = violations.filter(([its]) => its === kind)
    console.log(
      `${own.length} of ${kind}:`,
      JSON.stringify(own.slice(0, 3).map(([, record]) => record)),
    )
  }
  process.exitCode = violations.length > 0 ? 1 : 0
} finally {
  await world.stage.close()
}
