import { expect } from 'chai'
import { ShapeParser } from '../../../dist/esm/worker/near/shape-parser.js'
import { fromTemplate, templateOf } from '../../../dist/esm/worker/near/template.js'
import { range } from '../../support/tools.js'

const learnt = (value) => range(50, () => templateOf(value)).at(-1)

describe('a template', () => {
  it('takes no field from a polluted prototype', () => {
    Object.prototype.polluted = 1
    const template = learnt({ unpolluted: 1 })
    delete Object.prototype.polluted
    expect(fromTemplate(template)).to.eql({ unpolluted: 1 })
  })
})

describe('the shape parser', () => {
  const parserOf = (...values) => {
    const parser = new ShapeParser()
    for (const value of values) parser.learn(learnt(value))
    return parser
  }

  it('parses each of the shapes that it has learnt', () => {
    const parser = parserOf({ a: 1, list: [] }, { b: { c: 1 } })
    const values = [
      { a: 'text', list: [null, -1.5e-7, '', true] },
      { b: { c: 123456789012345680000 } },
    ]
    expect(values.map((value) => fromTemplate(parser.parse(JSON.stringify(value))))).to.eql(values)
  })

  it('tries few of a run of texts that do not match, and then takes up matching ones again', () => {
    const parser = parserOf({ a: 1 })
    range(500, () => parser.parse('{"other":1}'))
    const matched = range(100, () => parser.parse('{"a":1}') !== undefined)
    expect([matched[0], matched.slice(65).every(Boolean)]).to.eql([false, true])
  })
})
