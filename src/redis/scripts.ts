/** Lua for what must be one withTimeout. Keys come in pairs, a value's and its lock's, and never as text. */

/** Gives each key's value, or false, and its milliseconds left. A value of another type is a miss. */
export const READ = `
local found = {}
for i = 1, #KEYS, 2 do
  local value = redis.pcall('GET', KEYS[i])
  found[i] = type(value) == 'string' and value
  found[i + 1] = redis.call('PTTL', KEYS[i])
end
return found`

/** ARGV: token, milliseconds, and 'steal' or not. Gives the time for each lock that it got, else 0. */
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

/** Gives the token that has the lock. */
export const HOLDER = `return {redis.call('GET', KEYS[2])}`

/** ARGV: token, and the milliseconds that its locks now have. With 0 they end. */
export const EXTEND = `
for i = 2, #KEYS, 2 do
  if redis.call('GET', KEYS[i]) == ARGV[1] then redis.call('PEXPIRE', KEYS[i], ARGV[2]) end
end
return {}`

/**
 * ARGV: token, condition, channel and message; then each key's value, and its milliseconds or `@` and its
 * deadline. An empty value deletes.
 * Gives a `Written` and the microsecond for each key. The word goes first, since a failing command ends a script
 * without undoing it; nobody can act on the word before the script has ended.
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

/** ARGV: amount, milliseconds for a new counter, channel and message. Gives nothing for a non-number. */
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
