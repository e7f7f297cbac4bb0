import { expect } from 'chai'
import { violationsIn } from '../../scripts/chaos/check.js'
import { useStage } from '../support/stage.js'

describe('chaos', function () {
  this.timeout(300_000)
  const stage = useStage()

  it('finds no violation in a short run with every kind of fault', async () => {
    const { code, stdout, stderr } = await stage.spawn(process.execPath, [
      'scripts/chaos/index.js',
      '--faults',
      '36',
    ]).done
    expect(code, stdout + stderr).to.equal(0)
    expect(stdout).to.match(/: [1-9]\d+ values read.* 0 violations/)
  })

  it('would find each kind of violation', () => {
    const at = (op, start, fields) => ({ op, key: 'k', start, end: start + 1, ...fields })
    const set = (id, start) => [at('offer', start, { id }), at('write', start, { id })]
    const count = (start, fields) =>
      at('count', start, { owner: 1, shared: start, unconfirmed: 1, ...fields })
    const HISTORIES = [
      [
        [],
        [...set(1, 0), ...set(2, 10), at('read', 10, { id: 1 }), count(0), count(10, { owner: 2 })],
      ],
      [['a stale read'], [...set(1, 0), ...set(2, 10), at('read', 20, { id: 1 })]],
      [['a stale read'], [at('load', 0, { id: 1 }), at('write', 10), at('read', 20, { id: 1 })]],
      [['a wrong read'], [at('read', 0, { id: 'damaged' })]],
      [['a broken bound'], [at('usage', 0, { storeBytes: 2e7, size: 1e7, maxSize: 1e7 })]],
      [['a broken bound'], [at('usage', 0, { storeBytes: 0, size: 11, maxSize: 10 })]],
      [['a lost increment'], [count(0), count(10, { shared: 0 })]],
      [['a doubled increment'], [count(0, { step: 2 })]],
      [['two owners at once'], [count(0), count(10, { owner: 2 }), count(20)]],
    ]
    for (const [kinds, records] of HISTORIES)
      expect(violationsIn(records).map(([kind]) => kind)).to.eql(kinds)
  })
})
