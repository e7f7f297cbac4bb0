import { expect } from 'chai'
import { PendingWrites } from '../../../dist/esm/worker/channel/pending-writes.js'
import { range, seeded } from '../../support/tools.js'

describe('the pending writes', () => {
  it('concern a key exactly while a write of it is unanswered', () => {
    const random = seeded(3)
    const pending = new PendingWrites()
    const writes = []
    for (const step of range(50_000)) {
      // For long stretches some write is always pending, so that ended keys pile up.
      if (writes.length <= (step % 10_000 < 9000 ? random.int(40) : 0)) {
        writes.push(range(1 + random.int(3), () => random.int(2000)))
        pending.count('write-keys', writes.at(-1), 1)
      } else {
        pending.count('write-keys', writes.splice(random.int(writes.length), 1)[0], -1)
      }
      const keys = writes.flat()
      for (const key of [random.int(2000), ...keys.slice(0, 2)])
        expect(pending.concern(key)).to.equal(keys.includes(key))
    }
  })
})
