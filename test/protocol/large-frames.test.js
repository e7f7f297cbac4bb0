import { expect } from 'chai'
import { FrameReader } from '../../dist/esm/protocol/wire/frame-reader.js'
import { FrameWriter } from '../../dist/esm/protocol/wire/frame-writer.js'
import { range, seeded } from '../support/tools.js'

describe('large frames among small ones', () => {
  it('are read whole from chunks of any size, whose memory is reused', () => {
    const random = seeded(1)
    const lengths = [3, 2 ** 20, 2 ** 21, 0, 2 ** 20 - 19, 70_000, 1_500_000, 1]
    const items = lengths.map((length, i) => ''.padEnd(length, `item ${i} `))
    const writer = new FrameWriter()
    for (const item of items) writer.write(1, 0, 0, item)
    const stream = writer.take()
    for (const most of range(12, (i) => 4096 << i)) {
      const [reader, read] = [new FrameReader(), []]
      for (let at = 0; at < stream.length;) {
        const chunk = Buffer.from(stream.subarray(at, (at += 1 + random.int(most))))
        reader.push(chunk)
        while (reader.next()) read.push(reader.item)
        reader.copyRestOf(chunk)
        chunk.fill(0)
      }
      expect(read.map((item, i) => item === items[i])).to.eql(items.map(() => true))
    }
  })
})
