// A limiter for all workers: new RateLimiterHivecache({ keyPrefix: 'login', points: 10, duration: 60 }).
import { SharedCache } from 'hivecache'
import { RateLimiterRes } from 'rate-limiter-flexible'
import RateLimiterStoreAbstract from 'rate-limiter-flexible/lib/RateLimiterStoreAbstract.js'

// An owner that does not answer must be an error, which is also what starts an insuranceLimiter.
const counters = new SharedCache({
  namespace: 'rate-limiter-flexible',
  ttlAutopurge: true,
  failsafe: 'reject',
  timeout: 5000,
})

export class RateLimiterHivecache extends RateLimiterStoreAbstract {
  // A ttl of 0 means no expiry to both libraries.
  async _upsert(key, points, ttl, overwrite) {
    if (overwrite) {
      await counters.set(key, points, { ttl })
      return { value: points, ttl: ttl || undefined }
    }
    const status = {}
    const value = await counters.incr(key, points, { ttl, status })
    return { value, ttl: status.remainingTTL }
  }

  async _get(key) {
    const entry = await counters.info(key)
    return !entry || entry.ttl < 0 ? null : entry
  }

  _delete(key) {
    return counters.delete(key)
  }

  _getRateLimiterRes(key, changed, { value, ttl }) {
    const msLeft = Number.isFinite(ttl) ? Math.ceil(ttl) : -1
    return new RateLimiterRes(Math.max(this.points - value, 0), msLeft, value, value === changed)
  }
}
