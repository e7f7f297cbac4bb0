// One rate limit for all the workers of a Hono application. hono-rate-limiter takes the Express store.
import { getConnInfo } from '@hono/node-server/conninfo'
import { RateLimitStore } from 'hivecache/express-rate-limit'
import { Hono } from 'hono'
import { rateLimiter } from 'hono-rate-limiter'

export const app = new Hono()

app.use(
  rateLimiter({
    windowMs: 60_000,
    limit: 10,
    // Behind a proxy this is the proxy's address. Use the header that your proxy sets instead.
    keyGenerator: (context) => getConnInfo(context).remote.address,
    store: new RateLimitStore(),
  }),
)
app.get('/', (context) => context.text('ok'))
