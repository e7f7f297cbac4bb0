/** Values as applications cache them. Each function gives every index a value of its own. */
import { existsSync, readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'

const NAMES = ['Ada Lovelace', 'Zoë Müller', 'Дмитрий Орлов', '山田 太郎', 'Tom Baker', 'محمد علي']
const CITIES = ['Wellington', 'São Paulo', 'Kraków', 'Leeds', 'Osaka']
const STATUSES = ['active', 'trial', 'closed']
const EPOCH = Date.UTC(2024, 0, 1)

/** Scrambles the number, so that a row's traits do not follow from its key's rank. */
function scramble(number) {
  const word = Math.imul(number ^ (number >>> 16), 0x45d9f3b)
  return Math.imul(word ^ (word >>> 16), 0x45d9f3b) >>> 1
}

/** A row from a database driver: 12 fields, with Dates, nulls, several scripts and an optional field. */
export function rowOf(id) {
  const roll = (trait, count) => scramble(id * 16 + trait) % count
  const address = {
    city: CITIES[roll(0, CITIES.length)],
    postcode: String(10_000 + roll(1, 89_999)),
  }
  if (roll(2, 3) === 0) address.flat = `${1 + roll(3, 40)}B`
  return {
    id,
    version: 0,
    name: `${NAMES[roll(4, NAMES.length)]} ${roll(5, 1000)}`,
    email: `customer${id}@example.com`,
    phone: roll(6, 3) === 0 ? null : `+64 21 ${1_000_000 + roll(7, 8_999_999)}`,
    status: STATUSES[roll(8, STATUSES.length)],
    balance: roll(9, 2) === 0 ? roll(10, 5000) : roll(10, 500_000) / 100,
    managerId: roll(11, 4) === 0 ? null : roll(12, 10_000),
    address,
    createdAt: new Date(EPOCH + roll(13, 2 ** 30)),
    updatedAt: new Date(EPOCH + 2 ** 30 + roll(14, 2 ** 30)),
    deletedAt: roll(15, 20) === 0 ? new Date(EPOCH + 2 ** 31) : null,
  }
}

export const LIST_ROWS = 25

export const listOf = (id) => Array.from({ length: LIST_ROWS }, (_, i) => rowOf(id * LIST_ROWS + i))

let manifests

/** The text of the package.json of each installed package. The lock file fixes which they are. */
function readManifests() {
  const modules = join(import.meta.dirname, '../../node_modules')
  const files = readdirSync(modules).map((name) => join(modules, name, 'package.json'))
  return files.filter((file) => existsSync(file)).map((file) => readFileSync(file, 'utf8'))
}

export function documentOf(id) {
  manifests ??= readManifests()
  return Object.assign(JSON.parse(manifests[scramble(id) % manifests.length]), { id, revision: 0 })
}

export const HTML_LENGTH = 20_000

/** ASCII but for two curly quotes. It goes through a Buffer, so that no peer pays for flattening it. */
export function htmlOf(id) {
  const head = `${id}<h1>Today’s offers</h1>`.padEnd(HTML_LENGTH / 2, `<p>Item ${id} is here.</p>`)
  const page = `${head}<p>That’s all.</p>`.padEnd(HTML_LENGTH, `<li><a href="/${id}">More</a></li>`)
  return Buffer.from(page).toString()
}

export const BODY_BYTES = 16_384

export function responseOf(id) {
  const body = Buffer.alloc(BODY_BYTES)
  for (let at = 0; at < BODY_BYTES; at += 4)
    body.writeInt32LE(at === 0 ? id : scramble(id + at), at)
  const headers = {
    'content-type': 'text/html; charset=utf-8',
    'content-encoding': 'gzip',
    'cache-control': 'public, max-age=60',
    etag: `"${scramble(id).toString(16)}"`,
  }
  return { status: 200, version: 0, headers, body }
}
