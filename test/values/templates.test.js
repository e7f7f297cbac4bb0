import { expect } from 'chai'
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
})
