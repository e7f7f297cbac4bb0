const { createServer } = require('node:http')
const { SharedCache } = require('hivecache')

const cache = new SharedCache({ max: 10_000, timeout: 5000 })

const server = createServer(async (request, response) => {
  const visits = await cache.incr(request.url)
  response.setHeader('content-type', 'application/json')
  response.end(JSON.stringify({ visits, instance: process.env.NODE_APP_INSTANCE }))
})
server.listen(Number(process.env.PORT ?? 3000), '127.0.0.1', () => {
  console.log(`listening on port ${server.address().port}`)
})
