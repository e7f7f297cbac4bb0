// This file is CommonJS in both builds, so that both can read package.json, and a bundler can inline it.

/** This release's version. A daemon gives it in its welcome, so that a client can tell which is older. */
export const RELEASE = (require('../../../package.json') as { version: string }).version
