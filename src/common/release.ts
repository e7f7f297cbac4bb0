/** scripts/bundle.js takes this from package.json, which a bundled application does not have. */
declare const BUILT_RELEASE: string

/** This release's version. A daemon gives it in its welcome, so that a client can tell which is older. */
export const RELEASE = BUILT_RELEASE
