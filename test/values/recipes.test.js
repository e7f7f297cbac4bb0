/** Runs the recipes in the table of docs/values.md, as the page has them, against the real libraries. */
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect } from 'chai'
import dayjs from 'dayjs'
import 'dayjs/locale/de.js'
import timezone from 'dayjs/plugin/timezone.js'
import utc from 'dayjs/plugin/utc.js'
import Decimal from 'decimal.js'
import { SharedCache } from 'hivecache'
import { DateTime } from 'luxon'
import mongoose from 'mongoose'
import { DataTypes, Model, Sequelize } from 'sequelize'
import { ROOT } from '../support/stage.js'

const { ObjectId } = mongoose.Types
const Order = new mongoose.Mongoose().model(
  'Order',
  new mongoose.Schema(
    {
      note: String,
      status: { type: String, default: 'new' },
      address: { city: String, country: { type: String, default: 'NO' } },
      items: [{ sku: String, count: { type: Number, default: 1 } }],
      labels: { type: Map, of: String },
    },
    { toObject: { transform: () => ({}) } },
  ),
)

class User extends Model {
  toJSON() {
    return { name: this.name }
  }
}
// Building an instance needs no database, and so no driver.
User.init(
  {
    name: {
      type: DataTypes.STRING,
      get() {
        return `Dr ${this.getDataValue('name')}`
      },
    },
    passwordHash: DataTypes.STRING,
    role: { type: DataTypes.STRING, defaultValue: 'guest' },
  },
  { sequelize: new Sequelize({ dialect: 'mysql', dialectModule: {} }) },
)
const loadUser = () =>
  User.build({ id: 7, name: 'Ada', passwordHash: 'x' }, { raw: true, isNewRecord: false })

const page = readFileSync(join(ROOT, 'docs/values.md'), 'utf8')
const GIVEN = { dayjs, DateTime, Decimal, ObjectId, Order, User }
const RECIPES = Object.fromEntries(
  [...page.matchAll(/^\| ([^|`]+?) +\| `(\{ type: .*? \})`/gm)].map(([, library, source]) => [
    library,
    new Function(...Object.keys(GIVEN), `return ${source}`)(...Object.values(GIVEN)),
  ]),
)

const NINE_IN_NEW_YORK = '2024-03-01T21:00:00.000-05:00'

const CHECKS = {
  async 'decimal.js'(through) {
    for (const text of ['0.1', '-0', '1e+400', 'NaN', '1.00000000000000000000000000001'])
      expect((await through(new Decimal(text))).valueOf()).to.equal(text)
  },

  async MongoDB(through) {
    const id = new ObjectId()
    expect(await through(id))
      .to.be.instanceOf(ObjectId)
      .and.eql(id)
  },

  async Mongoose(through) {
    const _id = new ObjectId()
    const items = [{ _id, sku: 'tea' }]
    // Each is what a query with that projection makes of the server's answer.
    for (const order of [
      Order.hydrate({ _id, note: 'a' }, { note: 1 }),
      Order.hydrate(
        { _id, note: 'a', address: { city: 'Oslo' }, items },
        { note: 1, 'address.city': 1, 'items._id': 1, 'items.sku': 1 },
      ),
      Order.hydrate({ _id, note: 'a', labels: { a: 'b' } }, { status: 0, address: 0, items: 0 }),
      Order.hydrate({ _id, note: 'a', status: 'paid', address: { country: 'SE' }, items: [] }),
    ]) {
      const found = await through(order, RECIPES.MongoDB)
      expect(JSON.stringify(found)).to.equal(JSON.stringify(order))
      found.note = 'b'
      expect([found.isNew, found.getChanges()]).to.eql([false, { $set: { note: 'b' } }])
    }
  },

  async Sequelize(through) {
    const found = await through(loadUser())
    expect(JSON.stringify(found)).to.equal('{"name":"Dr Ada"}')
    found.passwordHash = 'y'
    expect([found.isNewRecord, found.role, found.changed()]).to.eql([
      false,
      undefined,
      ['passwordHash'],
    ])
  },

  async Luxon(through) {
    for (const zone of ['America/New_York', 'UTC+3', 'utc']) {
      const at = DateTime.fromISO(NINE_IN_NEW_YORK, { zone, locale: 'de' })
      const found = await through(at)
      expect(found.equals(at)).to.equal(true)
      expect(found.plus({ months: 1 }).toISO()).to.equal(at.plus({ months: 1 }).toISO())
    }
  },

  async 'Day.js'(through) {
    const at = dayjs(NINE_IN_NEW_YORK).locale('de')
    const found = await through(at)
    expect([+found, found.format('MMMM HH Z')]).to.eql([+at, at.format('MMMM HH Z')])
  },

  async 'Day.js with its utc plugin'(through) {
    dayjs.extend(utc).extend(timezone)
    const at = dayjs(NINE_IN_NEW_YORK)
    for (const zoned of [at.tz('America/New_York'), at.utc(), at.utcOffset(330)]) {
      const found = await through(zoned)
      expect([+found, found.format()]).to.eql([+at, zoned.format()])
    }
  },
}

describe('the recipe in docs/values.md', () => {
  let warnings
  const note = ({ code, message }) => code === 'HIVECACHE_VALUE_CHANGED' && warnings.push(message)
  async function through(value, ...classes) {
    const cache = new SharedCache({ mode: 'local', namespace: 'recipes', classes })
    await cache.set('k', value)
    const found = await cache.get('k')
    await cache.destroy()
    await new Promise(setImmediate)
    return found
  }
  beforeEach(() => ((warnings = []), process.on('warning', note)))
  afterEach(() => process.off('warning', note))

  it('has a check here for each library', () => {
    expect(RECIPES).to.have.keys(Object.keys(CHECKS))
  })

  for (const [library, check] of Object.entries(CHECKS)) {
    it(`for ${library} loses nothing`, async () => {
      await check((value, ...others) => through(value, RECIPES[library], ...others))
      expect(warnings).to.eql([])
    })
  }

  it("is needed for a model's toJSON, as a warning says, whose cures work", async () => {
    expect(JSON.stringify(await through(loadUser()))).to.include('passwordHash')
    expect(warnings.splice(0).join()).to.match(
      /toJSON is lost.*result of toJSON\(\).*classes: \[User\]\.$/,
    )
    for (const found of [await through(loadUser().toJSON()), await through(loadUser(), User)])
      expect(JSON.stringify(found)).to.equal('{"name":"Dr Ada"}')
    expect(warnings).to.eql([])
  })
})
