// This file is CommonJS in both builds, so that both can load koffi synchronously, and only when needed.

/** The name is not a literal in the call, because a bundler would follow it and fail on native files. */
const PACKAGE = 'koffi'

function requireFrom(file: string): NodeJS.Require {
  // An ESM bundle has no `require`, even for Node's own modules.
  return process.getBuiltinModule('node:module').createRequire(file)
}

/**
 * A `require` that finds koffi. Throws if none does. An ESM bundle has no `__filename`, and some bundlers
 * make one up, so the application's main file is tried next.
 */
function koffiRequire(): NodeJS.Require {
  const own = typeof __filename === 'string' ? __filename : undefined
  let problem: Error | undefined
  for (const file of [own, process.env.pm_exec_path ?? process.argv[1]]) {
    if (!file) continue
    try {
      const load = requireFrom(file)
      load.resolve(PACKAGE)
      return load
    } catch (error) {
      problem ??= error as Error
    }
  }
  throw problem ?? new Error('this program has no file from which to look for it')
}

export function loadKoffi(): unknown {
  return koffiRequire()(PACKAGE)
}

/**
 * The files from which a daemon may load koffi, best first. Under Yarn's Plug'n'Play, koffi itself loads
 * only with Yarn's hooks, which a daemon lacks. The package of its native addon is unpacked, and has the
 * functions that libc.ts calls.
 */
export function findKoffi(): string[] {
  const { platform, arch } = process
  const files: string[] = []
  if (platform !== 'linux') return files
  try {
    files.push(koffiRequire().resolve(PACKAGE))
    files.push(requireFrom(files[0]).resolve(`@koromix/${PACKAGE}-${platform}-${arch}`))
  } catch {
    // Without koffi, the daemon's clients read through the socket.
  }
  return files
}
