/** Bun runs on JavaScriptCore, and only imitates V8. */
export const IS_BUN = process.versions.bun !== undefined

export const IS_DENO = process.versions.deno !== undefined
