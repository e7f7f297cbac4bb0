import { existsSync, mkdirSync, readdirSync, readFileSync, symlinkSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { expect } from 'chai'
import { compile } from './support/compile.js'
import { ROOT, useStage } from './support/stage.js'

const read = (file) => readFileSync(join(ROOT, file), 'utf8')
const pages = [
  'README.md',
  ...readdirSync(join(ROOT, 'docs')).map((file) => `docs/${file}`),
].filter((file) => file.endsWith('.md'))

const PATIENCE = join(ROOT, 'test/support/patience.js')

/** What samples may use without declaring it. The types are as narrow as an application's would be. */
const GIVEN = `
  import type * as hivecache from 'hivecache'
  declare global {
    interface User { name: string }
    const db: { find(id: string, options?: { signal?: AbortSignal }): Promise<User> }
    const cache: hivecache.SharedCache<User>
    const id: string, url: string, secret: string
  }`

describe('the docs', () => {
  const stage = useStage()

  // A sample with `//=>` comments is a whole program, and they are the lines that it prints.
  for (const page of pages) {
    const samples = [...read(page).matchAll(/^```js\n(.*?)^```/gms)].map(([, sample]) => sample)
    for (const [i, sample] of samples.filter((sample) => sample.includes('//=>')).entries()) {
      it(`have a sample that prints what it shows: ${page}, number ${i + 1}`, async () => {
        mkdirSync(stage.file('node_modules'))
        symlinkSync(ROOT, stage.file('node_modules/hivecache'))
        const args = ['--import', PATIENCE, stage.file('sample.mjs', sample)]
        const { code, stdout, stderr } = await stage.spawn(process.execPath, args).done
        const shown = [...sample.matchAll(/\/\/=> (.*)/g)].map(([, line]) => `${line}\n`)
        expect([code, stdout], stderr).to.eql([0, shown.join('')])
      })
    }
  }

  it('name only files that exist, in the architecture page', () => {
    const named = [...read('docs/architecture.md').matchAll(/`([\w/-]+\.ts)`/g)].map(
      ([, file]) => file,
    )
    expect(named.filter((file) => !existsSync(join(ROOT, 'src', file)))).to.eql([])
    expect(named.length).to.be.above(20)
  })

  it('have samples that compile', function () {
    this.timeout(120_000)
    const files = new Map([[join(ROOT, 'given.ts'), GIVEN]])
    for (const page of pages) {
      for (const [i, [, sample]] of [
        ...read(page).matchAll(/^```(?:ts|js)\n(.*?)^```/gms),
      ].entries()) {
        if (sample.includes('//=>')) continue
        const imports = sample.includes("from 'hivecache'")
          ? ''
          : "import { SharedCache } from 'hivecache'"
        files.set(join(ROOT, `${page}.${i}.ts`), `${sample}\n${imports}`)
      }
    }
    expect(compile(files)).to.equal('')
    expect(files.size).to.be.above(10)
  })

  it('have an entry for every code in the source, and for no other', () => {
    const sources = readdirSync(join(ROOT, 'src'), { recursive: true }).filter((file) =>
      file.endsWith('.ts'),
    )
    const codesIn = (text, pattern) => [
      ...new Set([...text.matchAll(pattern)].map(([, code]) => code)),
    ]
    const used = codesIn(
      sources.map((file) => read(`src/${file}`)).join(),
      /(?:\| |warn(?:Once)?\(\s*)'((?:ERR_CACHE|HIVECACHE)_\w+)'/g,
    )
    expect(codesIn(read('docs/errors.md'), /^\| `(\w+)`/gm)).to.have.members(used)
  })

  it('have links that lead somewhere', () => {
    const anchorsOf = (file) =>
      [...read(file).matchAll(/^#+ (.*)/gm)].map(([, title]) =>
        title
          .toLowerCase()
          .replace(/[^\w -]/g, '')
          .replaceAll(' ', '-'),
      )
    for (const page of pages) {
      for (const [link, path, anchor] of read(page).matchAll(
        /\]\((?!https:)([^)#]*)#?([^)]*)\)/g,
      )) {
        const target = path ? join(dirname(page), path) : page
        expect(existsSync(join(ROOT, target)), `${page} ${link}`).to.equal(true)
        if (anchor) expect(anchorsOf(target), `${page} ${link}`).to.include(anchor)
      }
    }
  })
})
