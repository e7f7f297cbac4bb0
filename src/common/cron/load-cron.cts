// CommonJS in both builds: node-cron weighs about 14 MB, so it is loaded only for `prune`, and at
// once, so that a constructor can throw on a bad expression.
import type * as NodeCron from 'node-cron'

export function loadCron(): typeof NodeCron {
  return require('node-cron') as typeof NodeCron
}
