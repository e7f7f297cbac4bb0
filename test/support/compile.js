import ts from 'typescript'

/** Compiles a Map of paths to sources under `strict`, and returns the compiler's messages. */
export function compile(files, overrides) {
  const options = {
    module: ts.ModuleKind.NodeNext,
    strict: true,
    skipLibCheck: true,
    noEmit: true,
    types: ['node'],
    ...overrides,
  }
  const host = ts.createCompilerHost(options)
  host.readFile = (file) => files.get(file) ?? ts.sys.readFile(file)
  const program = ts.createProgram([...files.keys()], options, host)
  // Other packages' declarations are not ours to check, and they take most of the time.
  const own = program
    .getSourceFiles()
    .filter(({ fileName }) => !fileName.includes('/node_modules/'))
  const problems = own.flatMap((file) => ts.getPreEmitDiagnostics(program, file))
  return ts.formatDiagnostics(problems, host)
}
