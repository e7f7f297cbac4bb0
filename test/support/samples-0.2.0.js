/** The entries of the fixtures that release 0.2.0 wrote, with the classes of classes.js. Never change them. */
import Decimal from 'decimal.js'
import { makeOrder, User } from './classes.js'

const row = (id) => ({
  id,
  name: ['Ada', 'Zoë', '李雷'][id % 3],
  price: id / 4,
  createdAt: new Date(1_700_000_000_000 + id),
  deletedAt: null,
})

function cycle() {
  const user = new User('Ada', { balance: new Decimal('1.5') })
  user.friend = new User('Bea', { friend: user, balance: user.balance })
  return user
}

export const makeSamples = () => [
  ['order', makeOrder()],
  ['users', [new User('Ada', { born: new Date(0) }), new User('Bea')]],
  ['cycle', cycle()],
  ['query', new URLSearchParams('a=1&b=2')],
  ['row', row(1)],
  ['rows', [0, 1, 2].map(row)],
  ['plain', { id: 7, tags: ['a', '’'], nested: { none: null } }],
  ['response', { status: 200, body: Buffer.from([0, 255, 10]), codes: new Uint16Array([1, 2]) }],
  ['html', '<p>It’s here</p>'.repeat(100)],
]
