// Writes etc/api-report.txt: every type that a user can reach from the package's exports. With
// --check it fails if the file differs, so that no change to the public API goes unseen. It also fails if a
// public method or option has no doc comment.
import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import ts from 'typescript'

const root = join(import.meta.dirname, '..')
const reportFile = join(root, 'etc/api-report.txt')
const { exports } = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'))
const entries = Object.entries(exports).flatMap(([path, target]) =>
  target.import ? [[`hivecache${path.slice(1)}`, join(root, target.import.types)]] : [],
)

const options = {
  module: ts.ModuleKind.NodeNext,
  types: ['node'],
  typeRoots: [join(root, 'node_modules/@types')],
}
const program = ts.createProgram(
  entries.map(([, file]) => file),
  options,
)
const checker = program.getTypeChecker()
const printer = ts.createPrinter({ removeComments: true })
const reached = new Map()

const isTopLevel = (node) =>
  ts.isSourceFile(node.parent) ||
  (ts.isVariableDeclaration(node) && ts.isSourceFile(node.parent.parent.parent))

function reach(symbol) {
  const target = symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol
  for (const declaration of target.declarations ?? []) {
    const file = declaration.getSourceFile()
    const isOurs = join(file.fileName).startsWith(join(root, 'dist'))
    if (!isOurs || declaration === file || !isTopLevel(declaration) || reached.has(declaration))
      continue
    const text = printer.printNode(ts.EmitHint.Unspecified, declaration, file)
    reached.set(declaration, [
      target.name,
      text.replace(/^(export )?(declare )?/, '').replace(/^ *#private;\n/m, ''),
    ])
    visit(declaration)
  }
}

function visit(node) {
  const symbol = ts.isIdentifier(node) && checker.getSymbolAtLocation(node)
  if (symbol) reach(symbol)
  ts.forEachChild(node, visit)
}

const lists = entries.map(([path, file]) => {
  const exported = checker.getExportsOfModule(
    checker.getSymbolAtLocation(program.getSourceFile(file)),
  )
  exported.forEach(reach)
  return `${path} exports:\n${exported
    .map(({ name }) => `    ${name}`)
    .sort()
    .join('\n')}`
})
const declarations = [...reached.values()].sort().map(([, text]) => text)
const report = `${['Made by `npm run api`.', ...lists, ...declarations].join('\n\n')}\n`

const hasDoc = (member) =>
  checker.getSymbolAtLocation(member.name).getDocumentationComment(checker).length > 0
const isPublic = (member) =>
  member.name &&
  !ts.isPrivateIdentifier(member.name) &&
  !(ts.getCombinedModifierFlags(member) & ts.ModifierFlags.NonPublicAccessibilityModifier)
const undocumented = [...reached].flatMap(([{ members = [] }, [name]]) =>
  members
    .filter((member) => isPublic(member) && !hasDoc(member))
    .map((member) => `${name}.${member.name.getText()}`),
)
if (undocumented.length > 0) {
  console.error(`These have no doc comment: ${undocumented.join(', ')}.`)
  process.exitCode = 1
}

if (!process.argv.includes('--check')) {
  writeFileSync(reportFile, report)
} else if (readFileSync(reportFile, 'utf8') !== report) {
  console.error(
    'The public API has changed. Run `npm run api`, and check in the diff that nothing breaks.',
  )
  process.exitCode = 1
}
