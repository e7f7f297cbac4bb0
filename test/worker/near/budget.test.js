import { expect } from 'chai'
import { Budget } from '../../../dist/esm/worker/near/budget.js'
import { CopyIndex } from '../../../dist/esm/worker/near/copy-index.js'
import { range, seeded } from '../../support/tools.js'

describe('a budget of near copies', () => {
  const caller = { clone: true }
  const makeList = (words, at) => words.slice(at + 2, at + 2 + words[at + 1])

  function keep(budget, index, hash, list, { size = 1, deadline = 0 } = {}) {
    const version = { hash, stripe: 2, epoch: 0, slot: 1, deadline }
    const template = [makeList, list.length, ...list]
    budget.keep(index, { key: `key ${hash}`, version, template, size, credit: 0 })
  }

  function read(budget, index, hash) {
    const copy = budget.find(index, hash)
    return copy?.suits(`key ${hash}`, caller) ? copy.value() : undefined
  }

  /** Keeps, drops and reads copies of many lengths in three namespaces, and checks each step. */
  function churn(budget, check) {
    const random = seeded(7)
    const spaces = range(3, () => ({ index: new CopyIndex(), model: new Map() }))
    for (const step of range(60_000)) {
      const { index, model } = random.pick(spaces)
      // Many hashes share their low bits, and half are negative, so the cells form long runs.
      const hash = (random.int(500) << 3) - 2000
      // The copies grow in number and dwindle again, several times.
      if (random.int(10) < (step % 20_000 < 10_000 ? 1 : 9)) {
        budget.drop(index, hash)
        model.delete(hash)
      } else {
        const list = range(random.int(random.pick([3, 250])), (i) => step + i)
        model.set(hash, list)
        keep(budget, index, hash, list, { size: 1 + list.length })
      }
      const other = (random.int(500) << 3) - 2000
      check(read(budget, index, other), model.get(other), spaces, step)
    }
  }

  it('has exactly the copies that were kept, while its rows move', () => {
    churn(new Budget(), (found, expected) => expect(found).to.eql(expected))
  })

  it('stays within its bounds, and has no wrong copy, while it evicts', () => {
    const budget = new Budget({ max: 200, maxSize: 10_000 })
    let hits = 0
    churn(budget, (found, expected, spaces, step) => {
      if (found) expect(found, `hit ${hits++}`).to.eql(expected)
      if (step % 100 > 0) return
      const copies = spaces.flatMap(({ index }) => index.hashes().map((h) => budget.find(index, h)))
      expect(copies.length).to.be.at.most(200)
      expect(copies.reduce((sum, { size }) => sum + size, 0)).to.be.at.most(10_000)
    })
    expect(hits).to.be.above(1000)
  })

  it('spares a copy that is read, through a scan of others', () => {
    const [budget, index] = [new Budget({ max: 10 }), new CopyIndex()]
    for (const hash of range(20)) keep(budget, index, hash, [hash])
    keep(budget, index, -1, ['hot'])
    for (const hash of range(1000, (i) => 20 + i)) {
      keep(budget, index, hash, [hash])
      expect(read(budget, index, -1)).to.eql(['hot'])
    }
  })

  it("gives a copy a deadline that is never later than the entry's, and never none", () => {
    const [budget, index] = [new Budget(), new CopyIndex()]
    const kept = [0, 0.5, -0.5, 1000.9, 2 ** 40 + 0.5].map((deadline) => {
      keep(budget, index, 1, [], { deadline })
      return budget.find(index, 1).deadline
    })
    expect(kept).to.eql([0, -1, -1, 1000, 2 ** 40])
  })
})
