import { closeSync, openSync } from 'node:fs'
import { gzipSync } from 'node:zlib'
import { expect } from 'chai'
import { LRUCache } from 'lru-cache'
import { BadFile, readEntries } from '../../dist/esm/cli/read-entries.js'
import { useStage } from '../support/stage.js'
import { range } from '../support/tools.js'

describe('the files that load takes', () => {
  const stage = useStage({ shared: true })

  function read(content) {
    const fd = openSync(stage.file('input', content), 'r')
    try {
      return [...readEntries({ fd, name: 'FILE' }, () => {})].map(({ line }) => line)
    } finally {
      closeSync(fd)
    }
  }

  const LINES = [
    { key: 'a"],\\', value: { text: '}{ ] , \\" \n é', list: [[], {}, [1, null]] } },
    { key: 7, value: null },
    { key: '', value: ' ' },
  ]
  const lruDump = (lines) => {
    const lru = new LRUCache({ max: lines.length })
    for (const { key, value } of lines) lru.set(key, value)
    return lru.dump()
  }

  it("include lru-cache's dumps and arrays of lines, in any layout and encoding", () => {
    const old = LINES.map(({ key, value }) => ({ k: key, v: value, e: 0 })).reverse()
    for (const array of [lruDump(LINES), old, LINES]) {
      const pretty = JSON.stringify(array, null, '\t')
      const windows = `\ufeff\r\n${pretty.replaceAll('\n', '\r\n')}\r\n`
      const layouts = [JSON.stringify(array), pretty, windows, Buffer.from(windows, 'utf16le')]
      for (const saved of layouts) expect(read(saved)).to.eql(LINES)
    }
    expect(read(LINES.map((line) => JSON.stringify(line, null, 2)).join('\n'))).to.eql(LINES)
    expect(read('[ \n ]')).to.eql([])
  })

  it('include an array of several megabytes', () => {
    const lines = range(3000, (key) => ({ key, value: 'é'.repeat(500) }))
    for (const indent of [0, 1])
      expect(read(JSON.stringify(lruDump(lines), null, indent))).to.eql(lines)
  })

  it('keep deadlines, sizes and tags', () => {
    const dump = [
      ['a', { value: 1, ttl: 50, start: 1000, size: 3, tags: ['t'] }],
      ['b', { value: 1, ttl: 0, start: NaN }],
      ['c', { value: 1, ttl: Infinity, start: 1000 }],
      { k: 'd', v: 1, e: 1050 },
    ]
    expect(read(JSON.stringify(dump))).to.eql([
      { key: 'a', value: 1, ttl: 50, expires: 1050, size: 3, tags: ['t'] },
      { key: 'b', value: 1, ttl: 0 },
      { key: 'c', value: 1 },
      { key: 'd', value: 1, expires: 1050 },
    ])
  })

  it('are refused wherever they are cut short', () => {
    const text = JSON.stringify(lruDump(LINES), null, 1)
    for (let end = 1; end < text.length; end++) {
      expect(() => read(text.slice(0, end)), `${end}`).to.throw(BadFile, /ends (before|inside)/)
    }
  })

  it('are refused with the place and the cause', () => {
    const good = '["a",{"value":1}]'
    const BAD = [
      [
        `[${good},\n\n["b",2]]`,
        /^Item 2 of the array, on line 3 of FILE, is bad: it must be a \[key/,
      ],
      [`[${good} ${good}]`, /Item 1 .* not JSON/],
      [`[${good},\n]`, /Line 2 .* a comma too many/],
      [`[${good}}`, /a \} too many/],
      [`[${good}]\n[${good}]`, /Line 2 .* after the end/],
      ['[["a",{"value":1,"name":2}]]', /unknown field 'name'/],
      ['[["a",{"value":1,"ttl":"5m"}]]', /its ttl must be/],
      ['[["a",{"value":1,"ttl":5,"start":"now"}]]', /its start must be/],
      ['[[{},{"value":1}]]', /its key must be/],
      ['{"user:7":{"name":"Seven"}}', /it must be a \[key/],
      ['{"format":"hivecache-snapshot","version":1}', /serve --snapshot/],
      [Buffer.from('[\n["é",{"value":1}]]', 'latin1'), /Line 2 .* not UTF-8/],
      [gzipSync(`[${good}]`), /gunzip/],
    ]
    for (const [content, reason] of BAD) expect(() => read(content)).to.throw(BadFile, reason)
  })
})
