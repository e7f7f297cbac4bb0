import { expect } from 'chai'
import { NearUses } from '../../dist/esm/primary/near-uses.js'
import { Payoff } from '../../dist/esm/worker/near/payoff.js'
import { shelve } from '../../dist/esm/worker/near/shelf.js'
import { fromTemplate, Templater } from '../../dist/esm/worker/near/template.js'
import { range, seeded } from '../support/tools.js'

describe('the shelves of templates', () => {
  it('keep each one whole, and in no more pages than they need', () => {
    const random = seeded(1)
    const lengths = [201, 255, 260]
    const holders = range(300, () => ({ shelf: undefined, page: undefined, at: 0 }))
    for (let step = 0; step < 6000; step++) {
      const holder = random.pick(holders)
      const isDraining = step % 2000 > 800
      holder.expected = isDraining ? undefined : range(random.pick(lengths), (i) => step + i)
      shelve(holder, holder.expected)
      if (step % 50 > 0) continue
      for (const { page, at, expected } of holders) {
        expect(page?.slice(at, at + expected.length).join()).to.equal(expected?.join())
      }
      for (const length of lengths) {
        const held = holders.filter(({ expected }) => expected?.length === length)
        const pages = [...new Set(held.map(({ page }) => page))]
        expect(pages).to.have.length(Math.ceil(held.length / Math.floor(2048 / (length + 1))))
        // What has gone must not be kept alive.
        const words = pages.flat().filter((word) => word !== undefined)
        expect(words).to.have.length(held.length * (length + 1))
      }
    }
    for (const holder of holders) shelve(holder, undefined)
  })
})

describe('a template', () => {
  it('takes no field from a polluted prototype', () => {
    const templater = new Templater()
    Object.prototype.polluted = 1
    const templates = range(50, () => templater.of({ unpolluted: 1 }))
    delete Object.prototype.polluted
    expect(fromTemplate(templates.at(-1), 0)).to.eql({ unpolluted: 1 })
  })
})

describe('the payoff of near copies', () => {
  /** The share of reads that try the copies. `count` says what became of each. */
  function triedWith(count) {
    const link = { flushes: 0 }
    const payoff = new Payoff(link, () => {})
    const tried = range(2 ** 18).filter((i) => payoff.tries() && (count(payoff, link, i), true))
    return tried.length / 2 ** 18
  }

  const refilling = (ofTen, batch) => (payoff, link, i) => {
    if (i % 10 < ofTen) payoff.asked(true)
    if (i % batch === 0) link.flushes++
  }

  it('rests them for most of the time if they are mostly refilled, in batches', () => {
    expect(triedWith(refilling(6, 100))).to.equal(1 / 32)
  })

  it('rests them if nearly all reads are crowded out', () => {
    expect(triedWith((payoff) => payoff.asked(false, true))).to.equal(1 / 32)
  })

  it('keeps them if they mostly hit, if requests go alone, or if the keys are only new', () => {
    const cases = [refilling(3, 100), refilling(8, 2), (payoff) => payoff.asked(false)]
    expect(cases.map(triedWith)).to.eql([1, 1, 1])
  })
})

describe('a report of near hits', () => {
  it('is applied around its requests, and in full even if one of them never comes', () => {
    const order = []
    const table = { copied: [0, 1, 1, 0, 1, 1], use: (slot) => order.push(slot) }
    const uses = new NearUses({ table })
    const request = () => (uses.beforeKeyed(), order.push('request'))
    uses.report([1, 0, 0, 2, 3, 0, 4])
    range(3, request)
    uses.report([5])
    expect(order).to.eql([1, 'request', 'request', 2, 'request', 4, 5])
  })
})
