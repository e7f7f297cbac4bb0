import { createServer } from 'node:http'
import { SharedCache } from 'hivecache'
import { METRICS_CONTENT_TYPE, metricsText } from 'hivecache/metrics'

const users = new SharedCache({ namespace: 'users' })
await users.get('nobody')

const server = createServer(async (request, response) => {
  response.setHeader('content-type', METRICS_CONTENT_TYPE).end(await metricsText(users))
})
server.listen(0, '127.0.0.1', async () => {
  console.log(await (await fetch(`http://127.0.0.1:${server.address().port}/metrics`)).text())
  server.close().closeAllConnections()
})
