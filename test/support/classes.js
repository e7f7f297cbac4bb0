/** Classes as applications have them, and the `classes` option that lists them. */
import Decimal from 'decimal.js'

export class User {
  constructor(name, fields) {
    Object.assign(this, { name }, fields)
  }

  greet() {
    return `Hello, ${this.name}`
  }
}

export class Secret {
  #content

  constructor(content) {
    this.#content = content
  }

  reveal() {
    return this.#content
  }
}

export const CLASSES = [
  User,
  { type: Decimal, encode: String, decode: (text) => new Decimal(text) },
  { type: Secret, encode: (secret) => secret.reveal(), decode: (content) => new Secret(content) },
]

export const makeOrder = () => ({
  buyer: new User('Ada', { home: new URL('https://example.com/ada?tab=1') }),
  lines: [{ price: new Decimal('0.1') }],
  card: new Secret({ holder: new User('Bea') }),
})

/** What only whole instances can say. */
export const describeOrder = ({ buyer, lines, card }) =>
  [
    buyer.greet(),
    buyer.home.pathname,
    lines[0].price.plus(0.2),
    card.reveal().holder.greet(),
  ].join()

export const ORDER = 'Hello, Ada,/ada,0.3,Hello, Bea'
