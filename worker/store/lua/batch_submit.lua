#!lua
-- Stores a batch with all its jobs, or nothing. Each job has three arguments: request, metadata, bytes to reserve.
local owner, idempotency_key, size, _, _, _, id, ttl, fingerprint = unpack(ARGV, 1, 9)
local reply = turn_away(unpack(ARGV, 1, 6))
if reply then return reply end

local batch, created_at, turn = {id = id}, creation_times(size), current_turn()
update(batch, {id = id, format = FORMAT, owner = owner, ttl = ttl, size = size, created_at = whole(created_at)}, 'batch')
if idempotency_key ~= '' then
  update(batch, {idempotency_key = idempotency_key, fingerprint = fingerprint}, 'batch')
  redis.call('SET', key('batch_key', owner, idempotency_key), id)
end
count('stored_bytes', RECORD_BYTES)
redis.call('SADD', key('open'), id)
redis.call('SADD', key('open', owner), id)

-- A key's nth open batch gets every nth turn, so that cutting work into many batches gains little.
local stride = redis.call('SCARD', key('open', owner))
for index = 0, size - 1 do
  local request, metadata, reserved = unpack(ARGV, 10 + 3 * index, 12 + 3 * index)
  create({
    id = id .. '-' .. index, owner = owner, ttl = ttl, created_at = whole(created_at + index),
    turn = whole(turn + stride * (index + 1)), batch = id, metadata = metadata,
  }, request, reserved)
end
count('submitted', size)
wake(AT_ONCE)
return {'stored', report_batch(batch)}
