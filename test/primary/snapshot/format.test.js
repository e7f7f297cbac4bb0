import { closeSync, openSync, writeFileSync } from 'node:fs'
import { expect } from 'chai'
import { readLines } from '../../../dist/esm/files/lines.js'
import { Owner } from '../../../dist/esm/primary/owner.js'
import { readSnapshot } from '../../../dist/esm/primary/snapshot/format.js'
import { useStage } from '../../support/stage.js'
import { range, until } from '../../support/tools.js'

describe("a snapshot's lines", () => {
  const stage = useStage()
  let owner

  beforeEach(() => (owner = new Owner()))
  afterEach(() => owner.close())

  function withFile(bytes, use) {
    writeFileSync(stage.file('lines'), bytes)
    const fd = openSync(stage.file('lines'))
    try {
      return use(fd)
    } finally {
      closeSync(fd)
    }
  }

  /** Returns the count of entries loaded. */
  function load(settings, entries) {
    const lines = [{}, { namespace: 'n', settings }, ...entries].map((line) => JSON.stringify(line))
    return withFile(lines.join('\n'), (fd) => readSnapshot(fd, owner))
  }

  const keys = () => {
    const { table } = owner.namespace('n').store
    let slot = 0
    return range(table.size, () => table.key((slot = table.slots.newer(slot))))
  }

  for (const policy of ['lru', 's3-fifo']) {
    it(`keep the newest entries that fit the bounds, under ${policy}`, () => {
      const entries = range(10, (key) => ({ key, value: 'x'.repeat(key === 8 ? 200 : 1) }))
      expect(load({ max: [3, 1], maxEntrySize: [150, 1], policy: [policy, 1] }, entries)).to.equal(
        9,
      )
      expect(keys()).to.eql([6, 7, 9])
    })
  }

  it('leave nothing behind if one is bad', () => {
    const entries = [{ key: 1, value: 1, tags: ['t'] }, { key: 2 }]
    expect(() => load({}, entries)).to.throw('line 4 is bad: it has no value')
    expect(keys()).to.eql([])
  })

  it('give entries that ttlAutopurge drops in time', async () => {
    const entries = [1, Infinity, 3_600_000].map((ms, key) => ({
      key,
      value: 1,
      ...(ms < Infinity && { ttl: ms, expires: Date.now() + ms }),
    }))
    load({ ttlAutopurge: [true, 1] }, entries)
    await until(() => keys().length < 3)
    expect(keys()).to.eql([1, 2])
  })

  it('are found wherever a chunk of the file ends, and only a damaged one is undefined', () => {
    for (const length of range(12, (i) => 2 ** 16 - 10 + i)) {
      const first = 'x'.repeat(length)
      const parts = [`${first}\r\n日\r\r\n é \n`, [0xff], '\nlast']
      const bytes = Buffer.concat(parts.map((part) => Buffer.from(part)))
      const lines = withFile(bytes, (fd) => [...readLines(fd)])
      expect(lines.map(({ number }) => number)).to.eql([1, 2, 4, 5, 6])
      expect(lines.map(({ text }) => text)).to.eql([first, '日', 'é', undefined, 'last'])
    }
  })
})
