import { expect } from 'chai'
import { Codec } from '../../dist/esm/values/codec.js'
import { templateOf } from '../../dist/esm/values/shapes/template.js'
import { range } from '../support/tools.js'

describe('a template', () => {
  it('takes no field from a polluted prototype', () => {
    Object.prototype.polluted = 1
    const templates = range(200, () => templateOf({ unpolluted: 1 }))
    delete Object.prototype.polluted
    // So many copies are made that the later ones come from compiled code.
    for (const { words } of templates) expect(words[0](words, 0)).to.eql({ unpolluted: 1 })
  })

  it('is made for JSON until the codec has met many shapes, and for regular values always', () => {
    const codec = new Codec()
    const hasTemplate = (encoded) => codec.templateOf(codec.decode(encoded)) !== undefined
    const made = range(300, (i) => hasTemplate(JSON.stringify({ [`irregular ${i}`]: i })))
    expect([made[0], made.at(-1)]).to.eql([true, false])
    expect(hasTemplate(codec.encode({ id: 1, at: new Date(1) }))).to.equal(true)
  })
})
