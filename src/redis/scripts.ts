/**
 * Lua scripts for the steps that must be atomic. KEYS comes in pairs: a value's key, then its lock's.
 * Keys are always passed in KEYS, never as part of a script's text.
 */

/**
 * Returns each key's value, or false, and its remaining TTL in ms. A key that is not a string is a
 * miss.
 */
export const READ = `
local found = {}
for i = 1, #KEYS, 2 do
  local value = redis.pcall('GET', KEYS[i])
  found[i] = type(value) == 'string' and value
  found[i + 1] = redis.call('PTTL', KEYS[i])
end
return found`

/**
 * ARGV: the token, the locks' TTL in ms, and the hold's mode, of which only 'steal' replaces a lock.
 * Returns for each key the server's time in ms if it got the lock, or else 0.
 */
export const LOCK = `
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local granted = {}
for i = 2, #KEYS, 2 do
  local free = ARGV[3] == 'steal' or redis.call('EXISTS', KEYS[i]) == 0
  if free then redis.call('SET', KEYS[i], ARGV[1], 'PX', ARGV[2]) end
  granted[i / 2] = free and now or 0
end
return granted`

/** Returns the token of the lock's holder. */
export const HOLDER = `return {redis.call('GET', KEYS[2])}`

/** ARGV: the token, and a new TTL in ms for the locks that still have it. A TTL of 0 releases them. */
export const EXTEND = `
for i = 2, #KEYS, 2 do
  if redis.call('GET', KEYS[i]) == ARGV[1] then redis.call('PEXPIRE', KEYS[i], ARGV[2]) end
end
return {}`

/**
 * ARGV: the token, condition, channel and message; then each key's value and expiry. An empty value
 * deletes the key. An expiry is a TTL in ms, `@` followed by a deadline, or 0 for none. Returns for
 * each key a `Written` and the server's time in microseconds.
 *
 * The message is published first, because a failing command ends a script without undoing its earlier
 * writes. No subscriber can act on the message before the script has ended.
 */
export const WRITE = `
if ARGV[4] ~= '' then redis.call('PUBLISH', ARGV[3], ARGV[4]) end
local time = redis.call('TIME')
local written = {}
for i = 1, #KEYS, 2 do
  local value, ttl = ARGV[i + 4], ARGV[i + 5]
  local intact = ARGV[2] == 'always' or redis.call('GET', KEYS[i + 1]) == ARGV[1]
  local result = 1
  if not intact and ARGV[2] == 'if-held' then result = 0
  elseif not intact or value == '' then result = 1 + redis.call('UNLINK', KEYS[i])
  elseif ttl == '0' then redis.call('SET', KEYS[i], value)
  elseif ttl:sub(1, 1) == '@' then redis.call('SET', KEYS[i], value, 'PXAT', ttl:sub(2))
  else redis.call('SET', KEYS[i], value, 'PX', ttl) end
  if result > 0 then redis.call('DEL', KEYS[i + 1]) end
  written[i], written[i + 1] = result, time[1] .. string.format('%06d', time[2])
end
return written`

/**
 * ARGV: the amount, a new counter's TTL in ms, the channel and the message. Returns the new count, or
 * nothing if the old value or the sum is not a finite number.
 */
export const INCR = `
local old = redis.call('GET', KEYS[1])
if old and not tonumber(old) then return {} end
redis.call('PUBLISH', ARGV[3], ARGV[4])
local count = string.format('%.17g', tonumber(old or '0') + tonumber(ARGV[1]))
if not string.find(count, '%d') then return {} end
redis.call('SET', KEYS[1], count, 'KEEPTTL')
if not old and ARGV[2] ~= '0' then redis.call('PEXPIRE', KEYS[1], ARGV[2]) end
redis.call('DEL', KEYS[2])
return {count}`
