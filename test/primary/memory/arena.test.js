import { expect } from 'chai'
import sinon from 'sinon'
import { Arena } from '../../../dist/esm/primary/memory/arena.js'
import { PRIVATE_BACKING } from '../../../dist/esm/primary/memory/backing.js'
import { Headroom } from '../../../dist/esm/primary/memory/headroom.js'
import {
  NO_ADDRESS,
  SEGMENT_BYTES,
  segmentOf,
  UNIT_BYTES,
  wordOf,
} from '../../../dist/esm/protocol/memory/layout.js'
import { range, seeded, until } from '../../support/tools.js'

const SEGMENT_UNITS = SEGMENT_BYTES / UNIT_BYTES

describe('the arena', () => {
  let arena, user, moves
  /** Each live block's address and length, by the id that is written at both its ends. */
  let blocks

  const wordsAt = (address) => arena.segments[segmentOf(address)].words
  const marksOf = ({ address, units }) => [
    wordOf(address) + 3,
    wordOf(address) + (units * UNIT_BYTES) / 4 - 1,
  ]

  beforeEach(() => {
    arena = new Arena(PRIVATE_BACKING)
    blocks = new Map()
    moves = 0
    user = arena.register({
      move(from, to) {
        blocks.get(wordsAt(from)[wordOf(from) + 3]).address = to
        arena.copy(from, to)
        moves++
      },
    })
  })
  afterEach(() => (arena.close(), sinon.restore()))

  function add(id, units) {
    const block = { address: arena.allocate(units * UNIT_BYTES, user), units }
    if (block.address === NO_ADDRESS) return false
    for (const word of marksOf(block)) wordsAt(block.address)[word] = id
    blocks.set(id, block)
    return true
  }

  function remove(id) {
    arena.free(blocks.get(id).address)
    blocks.delete(id)
  }

  const damaged = () =>
    [...blocks].filter(([id, block]) =>
      marksOf(block).some((i) => wordsAt(block.address)[i] !== id),
    )

  /** Fills segments with blocks of four units, and frees one in every `period`. */
  function fillWithGaps(segments, period) {
    const count = (segments * SEGMENT_UNITS) / 4
    for (const id of range(count)) add(id, 4)
    for (let id = 0; id < count; id += period) remove(id)
    return count
  }

  it('spreads the compaction of a segment over the writes that use its gaps', () => {
    const count = fillWithGaps(8, 4)
    let most = 0
    for (const id of range(count / 64, (i) => count + i)) {
      const before = moves
      add(id, 6)
      most = Math.max(most, moves - before)
    }
    // A new block needs two gaps at most, and three live blocks lie before each gap.
    expect(most).to.be.within(1, 6)
    expect([arena.bytes, damaged()]).to.eql([8 * SEGMENT_BYTES, []])
  })

  it('keeps every block whole while others come and go in the middle of compactions', async () => {
    const random = seeded(1)
    for (let step = 0; step < 400_000; step++) {
      const id = random.int(40_000)
      if (blocks.has(id)) remove(id)
      add(id, random() < 0.0002 ? random.int(SEGMENT_UNITS) + 1 : random.int(16) + 1)
      // The background job shares a compaction with the writes.
      if (step % 1000 === 0) await new Promise(setImmediate)
    }
    expect([moves > 100_000, damaged()]).to.eql([true, []])
    for (const id of [...blocks.keys()]) remove(id)
    await until(() => arena.bytes <= SEGMENT_BYTES)
  })

  it('compacts for a large block when there is no more memory, and asks for memory only twice', () => {
    const count = fillWithGaps(40, 20)
    const limit = arena.bytes
    const take = sinon.stub(Headroom.prototype, 'take')
    take.callsFake((bytes) => arena.bytes + bytes <= limit)
    expect([add(count, SEGMENT_UNITS / 2), take.callCount, damaged()]).to.eql([true, 2, []])
  })
})
