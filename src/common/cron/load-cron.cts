// This file is CommonJS in both builds, so that it can load node-cron lazily and synchronously.
// node-cron weighs about 14 MB, so it is loaded only for `prune`. The load is synchronous so that a
// constructor can throw on a bad expression.
import type * as NodeCron from 'node-cron'

export function loadCron(): typeof NodeCron {
  return require('node-cron') as typeof NodeCron
}
