// An ESLint rule. Unlike the usual plugins' rules, it counts imports of types too: a low-level file that
// needs the type of a high-level one is as hard to read alone as one that calls it.
import { existsSync, readFileSync } from 'node:fs'
import { dirname, join, relative } from 'node:path'
import ts from 'typescript'

const sourceOf = (from, specifier) => join(dirname(from), specifier.replace(/js$/, 'ts'))

const known = new Map()

function importsOf(file) {
  if (!known.has(file)) {
    const { importedFiles } = ts.preProcessFile(existsSync(file) ? readFileSync(file, 'utf8') : '')
    const ours = importedFiles.filter(({ fileName }) => fileName.startsWith('.'))
    known.set(
      file,
      ours.map(({ fileName }) => sourceOf(file, fileName)),
    )
  }
  return known.get(file)
}

/** A chain of imports from one file to another, if there is any. */
function findChain(from, to, seen = new Set()) {
  if (from === to) return [to]
  if (seen.has(from)) return undefined
  seen.add(from)
  for (const next of importsOf(from)) {
    const rest = findChain(next, to, seen)
    if (rest) return [from, ...rest]
  }
  return undefined
}

export const noImportCircles = {
  create(context) {
    const check = ({ source }) => {
      if (!source?.value.startsWith('.')) return
      const chain = findChain(sourceOf(context.filename, source.value), context.filename)
      if (!chain) return
      const names = chain.map((file) => relative(context.cwd, file))
      context.report({
        node: source,
        message: `This import closes a circle: ${names.join(' -> ')}.`,
      })
    }
    return { ImportDeclaration: check, ExportNamedDeclaration: check, ExportAllDeclaration: check }
  },
}
