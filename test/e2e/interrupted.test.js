import { existsSync } from 'node:fs'
import { expect } from 'chai'
import { isRunning, processesOf } from '../support/processes.js'
import { useStage } from '../support/stage.js'
import { until } from '../support/tools.js'

describe('a test process that is killed', function () {
  this.timeout(120_000)
  const stage = useStage()

  it('leaves no PM2, no daemon and no folder behind', async () => {
    const runner = await stage.process()
    const folder = await runner.run(async (s) => {
      const { Stage } = await s.import('./stage.js')
      const inner = await new Stage().open()
      await inner.pm2('ping')
      await (await inner.process()).cache({ name: 'left behind' })
      return inner.directory
    })
    const started = processesOf([folder])
    expect(started.length).to.be.at.least(3)
    await runner.kill()
    await until(() => !started.some(isRunning) && !existsSync(folder))
    expect(processesOf([folder])).to.eql([])
  })
})
