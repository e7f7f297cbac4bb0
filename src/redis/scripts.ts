/**
 * Lua scripts for the steps that must be atomic. KEYS has values' keys in READ, and locks' keys in LOCK,
 * HOLDER and EXTEND. In WRITE and INCR it comes in pairs: a value's key, then its lock's. Keys are never
 * part of a script's text.
 *
 * No script declares flags, because Redis 6.2 has none, and because a full server then refuses only the
 * commands that need memory: reads and deletes still work. An ACL may deny TIME, so it is never required.
 */
import { createHash } from 'node:crypto'
import { lockOf } from './format.js'

export interface Script {
  readonly text: string
  /** The name by which EVALSHA finds it. */
  readonly digest: string
}

const script = (text: string): Script => ({
  text,
  digest: createHash('sha1').update(text).digest('hex'),
})

/**
 * Returns each value, or false, and its remaining TTL in ms. A key that is not a string is a miss.
 */
export const READ = script(`
local found = {}
for i = 1, #KEYS do
  local value = redis.pcall('GET', KEYS[i])
  value = type(value) == 'string' and value
  found[2 * i - 1], found[2 * i] = value, value and redis.call('PTTL', KEYS[i]) or 0
end
return found`)

/**
 * ARGV: the token, the locks' TTL in ms, and the hold's mode, of which only 'steal' replaces a lock.
 * Returns for each key the server's time in ms if it got the lock, or else 0.
 *
 * Without TIME, the time is a far deadline less what remains until it. The first PEXPIRE and PTTL end
 * the script if they are denied, which would otherwise leave the lock with the far deadline.
 */
export const LOCK = script(`
local time = redis.pcall('TIME')
local now = time[1] and time[1] * 1000 + math.floor(time[2] / 1000)
local granted = {}
for i = 1, #KEYS do
  local free = ARGV[3] == 'steal' or redis.call('EXISTS', KEYS[i]) == 0
  if free then redis.call('SET', KEYS[i], ARGV[1], 'PX', ARGV[2]) end
  if free and not now then
    redis.call('PEXPIRE', KEYS[i], ARGV[2])
    redis.call('PTTL', KEYS[i])
    redis.call('SET', KEYS[i], ARGV[1], 'PXAT', '9000000000000')
    now = 9000000000000 - redis.call('PTTL', KEYS[i])
    redis.call('PEXPIRE', KEYS[i], ARGV[2])
  end
  granted[i] = free and now or 0
end
return granted`)

/** Returns the token of the lock's holder. */
export const HOLDER = script(`return {redis.call('GET', KEYS[1])}`)

/** ARGV: the token, and a new TTL in ms for the locks that still have it. A TTL of 0 releases them. */
export const EXTEND = script(`
for i = 1, #KEYS do
  if redis.pcall('GET', KEYS[i]) == ARGV[1] then redis.call('PEXPIRE', KEYS[i], ARGV[2]) end
end
return {}`)

/**
 * ARGV: the token, condition, channel and message; then each key's value and expiry. An empty value
 * deletes the key. An expiry is a TTL in ms, `@` followed by a deadline, or 0 for none. Returns for
 * each key a `Written` and a version, which is the server's time in microseconds. Without TIME it is 1,
 * which the owner can order against no other version: of two overlapping sets it then keeps neither.
 *
 * The message is published first, because a failing command ends a script without undoing its earlier
 * writes. No subscriber can act on the message before the script has ended.
 */
export const WRITE = script(`
if ARGV[4] ~= '' then redis.call('PUBLISH', ARGV[3], ARGV[4]) end
local time = redis.pcall('TIME')
local version = time[1] and time[1] .. string.format('%06d', time[2]) or '1'
local written = {}
for i = 1, #KEYS, 2 do
  local value, ttl = ARGV[i + 4], ARGV[i + 5]
  local intact = ARGV[2] == 'always' or redis.pcall('GET', KEYS[i + 1]) == ARGV[1]
  local result = 1
  if not intact and ARGV[2] == 'if-held' then result = 0
  elseif not intact or value == '' then result = 1 + redis.call('UNLINK', KEYS[i])
  elseif ttl == '0' then redis.call('SET', KEYS[i], value)
  elseif ttl:sub(1, 1) == '@' then redis.call('SET', KEYS[i], value, 'PXAT', ttl:sub(2))
  else redis.call('SET', KEYS[i], value, 'PX', ttl) end
  if result > 0 then redis.call('DEL', KEYS[i + 1]) end
  written[i], written[i + 1] = result, version
end
return written`)

/**
 * ARGV: the amount, a new counter's TTL in ms, the channel and the message. Returns the new count, or
 * nothing if the old value or the sum is not a finite number.
 */
export const INCR = script(`
local old = redis.pcall('GET', KEYS[1])
if type(old) == 'table' and not old.err:find('WRONGTYPE') then return old end
if old and not tonumber(old) then return {} end
redis.call('PUBLISH', ARGV[3], ARGV[4])
local count = string.format('%.17g', tonumber(old or '0') + tonumber(ARGV[1]))
if not string.find(count, '%d') then return {} end
redis.call('SET', KEYS[1], count, 'KEEPTTL')
if not old and ARGV[2] ~= '0' then redis.call('PEXPIRE', KEYS[1], ARGV[2]) end
redis.call('DEL', KEYS[2])
return {count}`)

/** The lock is used if it is on the value's node. Otherwise the commands for it fail, and the script goes on. */
const alone = ({ text }: Script): string =>
  `local KEYS = {KEYS[1], KEYS[1] .. '${lockOf('')}'}` + text.replace("call('DEL'", "pcall('DEL'")

/** WRITE and INCR for a slot that is being moved. KEYS has one value's key, and not its lock's. */
export const ALONE = { write: alone(WRITE), incr: alone(INCR) }
