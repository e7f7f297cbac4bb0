import { expect } from 'chai'
import { useStage } from '../support/stage.js'

describe('two caches whose settings differ', () => {
  const stage = useStage()

  it('are told of the namespace option only if they have none', async () => {
    const actor = await stage.process()
    for (const namespace of [undefined, 'users']) {
      for (const ttl of [1000, 2000]) await actor.cache({ namespace, ttl })
    }
    const [unnamed, named] = (await actor.warnings()).map((warning) => JSON.stringify(warning))
    expect(unnamed).to.include('ttl from 1000 to 2000').and.include('its own namespace option')
    expect(named).to.include("'users'").and.not.include('namespace option')
  })
})
