import { expect } from 'chai'
import {
  formatDuration,
  formatSize,
  parseCount,
  parseDuration,
  parseSize,
} from '../../dist/esm/common/units.js'

describe('units', () => {
  const check = (parse, cases) => {
    for (const [text, value] of Object.entries(cases)) expect(parse(text), text).to.equal(value)
    for (const text of ['', '-1', 'x', '1x', '1e3', '1,5', '1.2.3'])
      expect(parse(text), text).to.equal(undefined)
  }

  it('reads sizes', () => {
    check(parseSize, {
      0: 0,
      100: 100,
      '100B': 100,
      '512mb': 2 ** 29,
      '1.5 GiB': 1.5 * 2 ** 30,
      '64K': 65_536,
    })
  })

  it('reads counts', () => {
    check(parseCount, {
      '10k': 10_000,
      '1.1k': 1100,
      '1,000,000': 1e6,
      '1_000': 1000,
      1.5: undefined,
    })
  })

  it('reads durations', () => {
    check(parseDuration, {
      250: 250,
      '10m': 6e5,
      '1h30m': 54e5,
      '2 days': 1728e5,
      '1.5S': 1500,
      '1h30': undefined,
    })
  })

  it('writes them', () => {
    expect([0, 1023, 2 ** 29].map(formatSize)).to.eql(['0 B', '1.0 KiB', '512 MiB'])
    expect([0, 250, 1500, 54e5].map(formatDuration)).to.eql(['0s', '250ms', '1s', '1h30m'])
  })
})
