package consentstore

import "github.com/redis/go-redis/v9"

// Beside its cells and buckets, the hash has these fields:
//
//	generation   random, and new whenever the hash is, or has gone back in time
//	writes       how often the hash was written in this generation
//	fresh        when the index was last known to be current, by Redis's clock
//	process      the replication id of the master in which that was so
//	heir, since  a master that has taken over from that one, and when
//	cursor       the change feed's place
//	holder, until   the lease
//	consents, pointers, buckets   how many there are
//
// Redis flushes and evicts whole keys, so a loss takes `fresh` with it. A restart
// or a failover can lose the last writes alone, and changes the replication id.

// In every script of the index, ARGV[1] and ARGV[2] are the generation and the
// writes that the node has seen, and ARGV[3] is a generation to use if one is needed.
const prelude = `
local index = KEYS[1]
local function now()
	local t = redis.call('TIME')
	return t[1] * 1000 + math.floor(t[2] / 1000)
end
local function whole(n) return string.format('%.0f', n) end
local function process()
	local info = redis.call('INFO', 'replication')
	return string.find(info, 'role:master', 1, true) and string.match(info, 'master_replid:(%x+)') or 'replica'
end
local state = redis.call('HMGET', index, 'generation', 'writes', 'fresh', 'process', 'buckets')
local generation, writes, fresh, trusted = state[1], tonumber(state[2] or 0), state[3], state[4]
local function renew()
	generation, fresh = ARGV[3], false
	redis.call('HDEL', index, 'fresh')
	redis.call('HSET', index, 'generation', generation)
end
if generation == ARGV[1] and writes < tonumber(ARGV[2]) then renew() end

local function read(fields)
	local values = {}
	for first = 1, #fields, 1000 do
		local some = redis.call('HMGET', index, unpack(fields, first, math.min(first + 999, #fields)))
		for i = 1, #some do values[fields[first + i - 1]] = some[i] or '' end
	end
	return values
end
`

// The buckets are a linear hash table, which grows by one split at a time.
const pointerTable = `
local buckets, half = tonumber(state[5] or 1), 1
while half * 2 <= buckets do half = half * 2 end
local find, sub, pack, number = string.find, string.sub, struct.pack, struct.unpack

-- The bucket of each hash in a list whose entries have that size.
local function bucketsOf(list, size)
	local fields = {}
	for i = 1, #list / size do
		local n = number('>I4', list, (i - 1) * size + 1) % (half * 2)
		fields[i] = pack('>BI4', 64, n < buckets and n or n - half)
	end
	return fields
end

-- Where the next pointer that begins so is.
local function seek(bucket, start, from)
	local at = find(bucket, start, from, true)
	while at and at % 9 ~= 1 do at = find(bucket, start, at + 1, true) end
	return at
end

-- Visits each hash of a list with the homes that it points to, if there are any.
local function follow(hashes, visit)
	local fields = bucketsOf(hashes, 5)
	local values = read(fields)
	for i = 1, #fields do
		local hash, bucket = sub(hashes, i * 5 - 4, i * 5), values[fields[i]]
		local at = seek(bucket, hash, 1)
		if at then
			local homes = {}
			while at do
				homes[#homes + 1] = sub(bucket, at + 5, at + 8)
				at = seek(bucket, hash, at + 9)
			end
			visit(i, homes)
		end
	end
end
`

// ARGV[4]: hashes. ARGV[5]: fields of cells. Returns the state as Lookup reads
// it, and then a position, the homes and the items of each hash or cell that has any.
var readScript = redis.NewScript(prelude + pointerTable + `
local out = {generation or '', whole(writes), fresh or '', trusted or '', process(), whole(now())}
local function answer(i, homes, items) out[#out + 1], out[#out + 2], out[#out + 3] = tostring(i - 1), homes, items end
follow(ARGV[4], function(i, homes)
	local cells, seen = {}, {}
	for _, home in ipairs(homes) do
		if not seen[home] then
			seen[home], cells[#cells + 1] = true, redis.call('HGET', index, '#' .. home) or ''
		end
	end
	answer(i, table.concat(homes), table.concat(cells))
end)
local fields = {}
for i = 1, #ARGV[5] / 5 do fields[i] = sub(ARGV[5], i * 5 - 4, i * 5) end
local cells = read(fields)
for i, field in ipairs(fields) do
	if cells[field] ~= '' then answer(#ARGV[4] / 5 + i, '', cells[field]) end
end
return out`)

// ARGV[4]: the hashes of the ids. ARGV[5]: the homes that they were read to have.
// ARGV[6], ARGV[7]: pointers to drop and to add. ARGV[8]: the change in Consents.
// ARGV[9]: how many items to drop. Then those items, and the ones to add.
//
// It writes last, so it changes nothing if Redis is full, or if another node has
// changed one of the Records since they were read. It then returns nothing.
var putScript = redis.NewScript(prelude + pointerTable + `
local homes = {}
follow(ARGV[4], function(i, some) homes[#homes + 1] = pack('>I4', i - 1) .. table.concat(some) end)
if table.concat(homes) ~= ARGV[5] then return {} end

local drops, adds, fields = bucketsOf(ARGV[6], 9), bucketsOf(ARGV[7], 9), {}
for i = 10, #ARGV do fields[i - 9] = sub(ARGV[i], 1, 5) end
for i = 1, #drops do fields[#fields + 1] = drops[i] end
for i = 1, #adds do fields[#fields + 1] = adds[i] end
local values = read(fields)

for i = 10, #ARGV do
	local cell, item = values[fields[i - 9]], sub(ARGV[i], 6)
	if i - 9 <= tonumber(ARGV[9]) then
		local at = 1
		while at <= #cell and sub(cell, at, at + #item - 1) ~= item do at = at + math.max(number('>I3', cell, at), 1) end
		if at > #cell then return {} end
		values[fields[i - 9]] = sub(cell, 1, at - 1) .. sub(cell, at + #item)
	else
		values[fields[i - 9]] = cell .. item
	end
end
for i, field in ipairs(drops) do
	local bucket = values[field]
	local at = seek(bucket, sub(ARGV[6], i * 9 - 8, i * 9), 1)
	if at then values[field] = sub(bucket, 1, at - 1) .. sub(bucket, at + 9) end
end
local added = ARGV[7]
for i = 1, #adds do values[adds[i]] = values[adds[i]] .. sub(added, i * 9 - 8, i * 9) end

local pointers = tonumber(redis.call('HGET', index, 'pointers') or 0) + #adds - #drops
while pointers > buckets * 32 do
	local old, stay, move = pack('>BI4', 64, buckets - half), {}, {}
	local bucket = values[old] or redis.call('HGET', index, old) or ''
	for at = 1, #bucket, 9 do
		local side = number('>I4', bucket, at) % (half * 2) < half and stay or move
		side[#side + 1] = sub(bucket, at, at + 8)
	end
	values[old], values[pack('>BI4', 64, buckets)] = table.concat(stay), table.concat(move)
	buckets = buckets + 1
	if buckets == half * 2 then half = buckets end
end

generation, writes = generation or ARGV[3], whole(writes + 1)
redis.call('HSET', index, 'generation', generation, 'writes', writes, 'pointers', whole(pointers), 'buckets', whole(buckets))
redis.call('HINCRBY', index, 'consents', ARGV[8])
local set, n = {}, 0
for field, value in pairs(values) do
	if value == '' then
		redis.call('HDEL', index, field)
	else
		set[n + 1], set[n + 2], n = field, value, n + 2
	end
end
for first = 1, n, 1000 do redis.call('HSET', index, unpack(set, first, math.min(first + 999, n))) end
return {generation, writes}`)

// ARGV[4]: holder. ARGV[5]: ttl in milliseconds.
var leaseScript = redis.NewScript(prelude + `
if not generation then renew() end
local lease, at = redis.call('HMGET', index, 'holder', 'until', 'cursor'), now()
local free = not lease[1] or lease[1] == ARGV[4] or tonumber(lease[2]) <= at
if free then redis.call('HSET', index, 'holder', ARGV[4], 'until', whole(at + ARGV[5])) end
return {generation, whole(writes), free and '1' or '', lease[3] or '', process(), whole(at)}`)

// ARGV[4], ARGV[5]: the lease's generation and time. ARGV[6]: the cursor.
// ARGV[7]: for how many milliseconds a former master may still be trusted.
// ARGV[8]: the run id that the Sentinels give for the master, if there are any.
// ARGV[9]: the process in which the node last saw a complete index, if it has.
//
// A time that lies ahead is from before Redis's clock was set back, and is replaced.
var advanceScript = redis.NewScript(prelude + `
local running, at = process(), tonumber(ARGV[5])
if not generation or generation .. running ~= ARGV[4] then return {} end
if ARGV[8] ~= '' and not string.find(redis.call('INFO', 'server'), 'run_id:' .. ARGV[8], 1, true) then
	return redis.error_reply('ERR the Sentinels name another server as the master')
end
local former = trusted or ARGV[9]
if former ~= '' and former ~= running then
	local heir = redis.call('HMGET', index, 'heir', 'since')
	if heir[1] ~= running or tonumber(heir[2]) > now() then
		heir[2] = whole(now())
		redis.call('HSET', index, 'heir', running, 'since', heir[2])
	end
	if at < heir[2] + ARGV[7] then
		redis.call('HSET', index, 'cursor', ARGV[6], 'process', former)
		return {generation, whole(writes)}
	end
end
if not fresh or trusted ~= running or tonumber(fresh) <= at or tonumber(fresh) > now() then
	writes = writes + 1
	redis.call('HSET', index, 'fresh', ARGV[5], 'process', running, 'cursor', ARGV[6], 'writes', whole(writes))
end
return {generation, whole(writes)}`)

// ARGV: value, ttl in milliseconds.
var shareScript = redis.NewScript(`
redis.call('SET', KEYS[1], ARGV[1], 'NX', 'PX', ARGV[2])
return redis.call('GET', KEYS[1])`)

// ARGV: a mark's digest, ttl in milliseconds. The key ends with its shortest-lived mark.
var markScript = redis.NewScript(`
local marks, ttl = redis.call('GET', KEYS[1]) or '', tonumber(ARGV[2])
if string.find(marks, ARGV[1], 1, true) then return 1 end
if ttl > 0 then
	local left = redis.call('PTTL', KEYS[1])
	redis.call('SET', KEYS[1], marks .. ARGV[1], 'PX', left >= 0 and math.max(math.min(left, ttl), 1) or ttl)
end
return 0`)

// KEYS: the names. ARGV: holder, ttl in milliseconds.
var lockScript = redis.NewScript(`
local releasing = ARGV[2] == '0'
for _, key in ipairs(KEYS) do
	local holder = redis.call('GET', key)
	if releasing and holder == ARGV[1] then redis.call('DEL', key) end
	if not releasing and holder and holder ~= ARGV[1] then return 0 end
end
if releasing then return 0 end
for _, key in ipairs(KEYS) do redis.call('SET', key, ARGV[1], 'PX', ARGV[2]) end
return 1`)
