import { expect } from 'chai'
import { applyUses, isUses, PAGE_USES } from '../../../dist/esm/protocol/uses.js'
import { ReadReporter } from '../../../dist/esm/worker/channel/read-reporter.js'
import { framesIn, frame, FrameType } from '../../support/raw.js'
import { range } from '../../support/tools.js'

describe('a report of near reads', () => {
  /** The uses that the owner finds in the reports of these hits, and the hits that it counts. */
  function report(uses) {
    const heard = { uses: [], hits: 0 }
    const table = { useReported: (slot, hash) => heard.uses.push([slot, hash]) }
    const reporter = new ReadReporter({
      sendOneWay(op, args) {
        const [{ item }] = framesIn([frame(FrameType.request, 0, 0, args)])
        expect(isUses(item[0])).to.equal(true)
        applyUses(item[0], table)
        heard.hits += item[2]
      },
    })
    for (const [slot, hash] of uses) (reporter.use(slot, hash), reporter.count(1, 0))
    reporter.flush()
    reporter.reset()
    return heard
  }

  it('keeps the order and every bit of its uses, over several pages', () => {
    const uses = range(2 * PAGE_USES + 1, (i) => [i * 65_537, Math.imul(i, 0x9e3779b1)])
    expect(report(uses)).to.eql({ uses, hits: uses.length })
  })

  it("has only an entry's last use, and counts them all", () => {
    const [a, b] = [
      [1, -1],
      [2, -(2 ** 31)],
    ]
    expect(report([a, b, a])).to.eql({ uses: [b, a], hits: 3 })
  })

  it('is refused with a part of a use, or with more than a page', () => {
    expect(['1234567', '12345678'.repeat(PAGE_USES + 1), [1, 2]].filter(isUses)).to.eql([])
  })
})
