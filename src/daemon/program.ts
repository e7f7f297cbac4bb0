/**
 * The program that a starter writes to the runtime directory. A client carries it as text, so that it
 * survives any bundler, and needs none of the package's files.
 */
import type { Order } from './order.js'

// scripts/bundle.js fills these in, from hivecache-launcher.ts and hivecache-daemon.ts.
declare const BUILT_LAUNCHER: string
declare const BUILT_DAEMON: string

/** The argument that makes the program run as the launcher, which runs it again as the daemon. */
export const AS_LAUNCHER = 'hivecache-launcher'

export function programFor(order: Order): string {
  return [
    `'use strict'`,
    `const ORDER = JSON.parse(${JSON.stringify(JSON.stringify(order))})`,
    'function launcher() {',
    BUILT_LAUNCHER,
    '}',
    'function daemon() {',
    BUILT_DAEMON,
    '}',
    `process.argv[2] === '${AS_LAUNCHER}' ? launcher() : daemon()`,
  ].join('\n')
}
