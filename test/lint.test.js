import { expect } from 'chai'
import { Linter } from 'eslint'
import ts from 'typescript-eslint'
import { noImportCircles } from '../scripts/lint/no-import-circles.js'
import { useStage } from './support/stage.js'

describe('the rule against import circles', () => {
  const stage = useStage()

  it('finds a circle that only types close, and passes an import that closes none', () => {
    const source = "import type { B } from './b.js'\nimport { leaf } from './leaf.js'\n"
    stage.file('b.ts', "export type { C as B } from './c.js'")
    stage.file('c.ts', "import type { A } from './a.js'")
    stage.file('leaf.ts', 'export const leaf = 1')
    const config = {
      files: ['*.ts'],
      languageOptions: { parser: ts.parser },
      plugins: { local: { rules: { circles: noImportCircles } } },
      rules: { 'local/circles': 'error' },
    }
    const problems = new Linter({ cwd: stage.directory }).verify(
      source,
      config,
      stage.file('a.ts', source),
    )
    expect(problems.map(({ message }) => message)).to.eql([
      'This import closes a circle: b.ts -> c.ts -> a.ts.',
    ])
  })
})
