// Koa sessions that all workers share.
import { SharedCache } from 'hivecache'
import Koa from 'koa'
import { createSession } from 'koa-session'

const DAY = 86_400_000

// An owner that does not answer must be an error. As a miss, it would log the user out.
const sessions = new SharedCache({
  namespace: 'koa-sessions',
  ttlAutopurge: true,
  failsafe: 'reject',
  timeout: 5000,
})

export const store = {
  get: (id) => sessions.get(id),
  // For a cookie that ends with the browser, maxAge is 'session'.
  set: (id, data, maxAge) =>
    sessions.set(id, data, { ttl: typeof maxAge === 'number' ? maxAge : DAY }),
  destroy: (id) => sessions.delete(id),
}

// Every worker must be given the same secret.
export const app = new Koa({ keys: [process.env.SESSION_SECRET] })

app.use(createSession({ store, maxAge: 3_600_000 }, app))
app.use((context) => {
  if (context.path === '/logout') context.session = null
  else context.session.visits = (context.session.visits ?? 0) + 1
  context.body = { visits: context.session?.visits ?? 0 }
})
