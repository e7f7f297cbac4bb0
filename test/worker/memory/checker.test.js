import { expect } from 'chai'
import { findViolation } from '../../support/linearizable.js'

const set = (value, start, end, maybe) => ({
  op: 'set',
  key: 'k',
  value,
  result: true,
  start,
  end,
  maybe,
})
const get = (result, start, end) => ({ op: 'get', key: 'k', result, start, end })

describe('the linearizability checker', () => {
  it('accepts either value during a write, and a write that got no answer either way', () => {
    expect(findViolation([set(1, 0, 1), set(2, 2, 9), get(1, 3, 4), get(2, 5, 6)])).to.equal(
      undefined,
    )
    for (const read of [1, 2]) {
      expect(findViolation([set(1, 0, 1), set(2, 2, 3, true), get(read, 4, 5)])).to.equal(undefined)
    }
  })

  it('refuses an old value after a write, and after another read has seen the new', () => {
    const late = get(1, 7, 8)
    expect(findViolation([set(1, 0, 1), set(2, 2, 3), late])).to.equal(late)
    expect(findViolation([set(1, 0, 1), set(2, 2, 9), get(2, 3, 4), late])).to.equal(late)
    expect(findViolation([set(1, 0, 1), { op: 'clear', start: 2, end: 3 }, late])).to.equal(late)
  })
})
