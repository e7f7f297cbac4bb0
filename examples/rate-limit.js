import express from 'express'
import { rateLimit } from 'express-rate-limit'
import { RateLimitStore } from 'hivecache/express-rate-limit'

const app = express()
app.use(rateLimit({ windowMs: 60_000, limit: 2, store: new RateLimitStore() }))
app.get('/', (request, response) => response.send('ok'))

const server = app.listen(0, '127.0.0.1', async () => {
  for (let i = 0; i < 3; i++)
    console.log((await fetch(`http://127.0.0.1:${server.address().port}`)).status)
  server.close().closeAllConnections()
})
