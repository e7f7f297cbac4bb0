import { expect } from 'chai'
import {
  bucketKeyOf,
  bucketsOf,
  freshnessOf,
  idOf,
  markOf,
  marksFor,
  mergeAll,
} from '../../dist/esm/next/marks.js'
import { range } from '../support/tools.js'

describe('the marks of tags', () => {
  const judge = (buckets, tag, began, now) =>
    freshnessOf(began, marksFor(idOf(tag), buckets[bucketKeyOf(idOf(tag))]), now)

  it('stay bounded, and forget no revalidation', () => {
    const tags = range(40_000, (i) => `tag${i}`).filter((tag) => bucketKeyOf(idOf(tag)) === '00')
    const all = tags.flatMap((tag, i) => bucketsOf([tag], markOf(undefined, 100 + i)))
    const buckets = mergeAll(all, 1000)
    expect(tags.length).to.be.above(128)
    expect(Object.keys(buckets['00'].marks)).to.have.length(64)
    for (const [i, tag] of tags.entries()) {
      expect(judge(buckets, tag, 100 + i, 1000)).to.equal('expired')
      expect(judge(buckets, tag, 999, 1000)).to.equal('fresh')
    }
  })

  it('expire stale entries at the deadline, which a later profile does not put off', () => {
    const marks = [markOf({ expire: 1 }, 100), markOf({ expire: 3600 }, 200)]
    const buckets = mergeAll(
      marks.flatMap((mark) => bucketsOf(['t'], mark)),
      200,
    )
    expect([1099, 1100].map((now) => judge(buckets, 't', 50, now))).to.eql(['stale', 'expired'])
    expect(judge(buckets, 't', 201, 1100)).to.equal('fresh')
  })

  it('expire an entry from before the clock was set back', () => {
    expect(freshnessOf(5000, [], 1000)).to.equal('expired')
  })
})
