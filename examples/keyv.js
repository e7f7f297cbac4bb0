import { createCache } from 'cache-manager'
import { KeyvStore } from 'hivecache/keyv'
import Keyv from 'keyv'

const keyv = new Keyv({ store: new KeyvStore({ max: 10_000 }), namespace: 'users' })
await keyv.set('7', { name: 'first' }, 60_000)
console.log(await keyv.get('7'))

const cache = createCache({ stores: [keyv], ttl: 60_000 })
console.log(await cache.wrap('8', async () => ({ name: 'second' })))
