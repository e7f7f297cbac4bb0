import { randomUUID } from 'node:crypto'
import express from 'express'
import session from 'express-session'
import { SessionStore } from 'hivecache/express-session'

const app = express()
// In a real application, every worker must be given the same secret.
const secret = process.env.SESSION_SECRET ?? randomUUID()
app.use(session({ store: new SessionStore(), secret, resave: false, saveUninitialized: false }))
app.get('/', (request, response) => {
  request.session.visits = (request.session.visits ?? 0) + 1
  response.send(`visit ${request.session.visits}`)
})

const server = app.listen(0, '127.0.0.1', async () => {
  const url = `http://127.0.0.1:${server.address().port}`
  const first = await fetch(url)
  console.log(await first.text())
  console.log(
    await (await fetch(url, { headers: { cookie: first.headers.get('set-cookie') } })).text(),
  )
  server.close().closeAllConnections()
})
