// Runs a job in one worker, though all of them schedule it: scheduleOnce('report', '0 * * * *', sendReport).
import { SharedCache } from 'hivecache'
import { schedule } from 'node-cron'

// A claim is never deleted, because a worker that is late would then run the job again.
const claims = new SharedCache({
  namespace: 'cron',
  ttl: 86_400_000,
  ttlAutopurge: true,
  failsafe: 'reject',
  timeout: 5000,
})

export function scheduleOnce(name, expression, job) {
  // `date` is the time for which the run was scheduled, so it is the same in every worker.
  return schedule(expression, async ({ date }) => {
    if (await claims.setIfAbsent(`${name} ${date.toISOString()}`, process.pid)) await job(date)
  })
}
