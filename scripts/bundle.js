// The build's second step. It joins the main entry's modules into one file, `core.js`, because Node
// spends more time on finding and opening a hundred modules than on running them. Each module's own file
// becomes a re-export from the core, so the subpaths, the command and the tests share the core's state.
// The core also holds node-cron, and the daemon's program as text.
//
// Rolldown is used because it keeps `const` and the names of classes. esbuild turns the one into `var`,
// which V8 cannot fold, and changes the other.
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { dirname, join, posix, relative, resolve, sep } from 'node:path'
import { rolldown } from 'rolldown'

const root = join(import.meta.dirname, '..')
const src = join(root, 'src')
const BUILT_RELEASE = JSON.stringify(JSON.parse(readFileSync(join(root, 'package.json'))).version)
const CORE = '\0core'

/** A file's path under src, with forward slashes. */
const nameOf = (file) => relative(src, file).replaceAll(sep, '/')

const cronLicence = readFileSync(join(root, 'node_modules/node-cron/LICENSE.md'), 'utf8')
const banner = `/*! This file includes node-cron, under this licence:\n\n${cronLicence.trim()}\n*/`

/**
 * node-cron can run a task in a child process, from a file that it looks for as it loads. The cache has no
 * such task, and the search would fail in an application's bundle.
 */
const cronWithoutFiles = {
  name: 'cron-without-files',
  transform: {
    filter: { id: /node-cron\.js$/ },
    handler: (code) =>
      [
        [/^import \{ fork \} from .*$/m, 'const fork = undefined'],
        [/^const daemonPath = .*$/m, "const daemonPath = ''"],
        [/^const moduleFilename = .*$/m, "const moduleFilename = ''"],
      ].reduce((code, [line, replacement]) => {
        if (!line.test(code)) throw new Error(`node-cron has no line that matches ${line}.`)
        return code.replace(line, replacement)
      }, code),
  },
}

/** Our `.cts` modules read the package's files, so no bundle can hold them. `to` says what stands in. */
const commonJs = (to) => ({
  name: 'common-js',
  resolveId: {
    filter: { id: /^\..*\.cjs$/ },
    handler: (path, importer) => to(resolve(dirname(importer), path)),
  },
})
const besideTheCore = commonJs((file) => ({ id: `./${nameOf(file)}`, external: true }))

/** One other character would make Node decode and scan the whole file at two bytes a character. */
const toAscii = (code) =>
  code.replace(/[\x80-\uffff]/g, (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`)

/** Resolves to the bundle's text in each of the formats. It is not minified, for readable stack traces. */
async function bundle(input, formats, { plugins, define = {}, ...output }) {
  const build = await rolldown({
    input,
    cwd: root,
    platform: 'node',
    makeAbsoluteExternalsRelative: false,
    transform: { define: { BUILT_RELEASE, ...define } },
    plugins: [cronWithoutFiles, ...plugins],
    onwarn(warning) {
      throw new Error(warning.message)
    },
  })
  const texts = []
  for (const format of formats) {
    const options = { format, strict: true, codeSplitting: false, comments: false, ...output }
    texts.push(toAscii((await build.generate(options)).output[0].code))
  }
  await build.close()
  return texts
}

async function program(name) {
  const plugins = [commonJs(() => join(src, 'daemon/inherited.ts'))]
  const [text] = await bundle(join(src, `daemon/${name}.ts`), ['cjs'], { plugins })
  return JSON.stringify(text)
}

/** Resolves to the modules that the main entry loads, each with its exports and their names in the core. */
async function coreModules() {
  const modules = []
  const collect = {
    name: 'collect',
    buildEnd() {
      const files = [...this.getModuleIds()].filter((id) => id.startsWith(src + sep))
      for (const [index, file] of files.sort().entries()) {
        const { exports } = this.getModuleInfo(file)
        // A re-export would miss the names of the first, and in CommonJS the changes of the second.
        if (/^export (\*|let) /m.test(readFileSync(file, 'utf8'))) {
          throw new Error(
            `${file} has \`export *\` or \`export let\`, which the core cannot pass on.`,
          )
        }
        modules.push({ file, names: exports.map((name) => [name, `${name}_${index}`]) })
      }
    },
  }
  await bundle(join(src, 'index.ts'), ['esm'], { plugins: [besideTheCore, collect] })
  return modules
}

const reExport = (pairs, from) =>
  `export { ${pairs.map((pair) => pair.join(' as ')).join(', ')} } from ${JSON.stringify(from)}\n`

function write(path, text) {
  const file = join(root, 'dist', path)
  mkdirSync(dirname(file), { recursive: true })
  writeFileSync(file, text)
}

const [modules, BUILT_LAUNCHER, BUILT_DAEMON] = await Promise.all([
  coreModules(),
  program('hivecache-launcher'),
  program('hivecache-daemon'),
])
const entry = {
  name: 'entry',
  resolveId: { filter: { id: /^\0core$/ }, handler: () => CORE },
  load: {
    filter: { id: /^\0core$/ },
    handler: () => modules.map(({ file, names }) => reExport(names, file)).join(''),
  },
}
const [esm, cjs] = await bundle(CORE, ['esm', 'cjs'], {
  plugins: [entry, besideTheCore],
  define: { BUILT_LAUNCHER, BUILT_DAEMON },
  postBanner: banner,
})
write('esm/core.js', esm)
write('cjs/core.js', cjs)

for (const { file, names } of modules) {
  const path = nameOf(file).replace(/\.ts$/, '.js')
  const core = posix.relative(posix.dirname(path), 'core.js').replace(/^(?!\.)/, './')
  const imported = names.map(([name, inCore]) => [inCore, name])
  write(`esm/${path}`, reExport(imported, core))
  const lines = [
    "'use strict'",
    "Object.defineProperty(exports, '__esModule', { value: true })",
    `const core = require('${core}')`,
    ...names.map(([name, inCore]) => `exports.${name} = core.${inCore}`),
  ]
  write(`cjs/${path}`, `${lines.join('\n')}\n`)
}
