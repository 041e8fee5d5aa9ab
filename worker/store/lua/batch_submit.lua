#!lua
-- Stores a batch with all its jobs, or nothing. Each job has five arguments, as in `submit.lua`.
local owner, idempotency_key, size, _, _, _, id, ttl, fingerprint, caller, webhook = unpack(ARGV, 1, 11)
local function item(index) return unpack(ARGV, 12 + 5 * index, 16 + 5 * index) end

local reply = turn_away(unpack(ARGV, 1, 6))
if reply then return reply end
for index = 0, size - 1 do
  if lacks(select(5, item(index)), owner) then return {'job_not_found', index} end
end

local batch, created_at, turn = {id = id}, creation_times(size), current_turn()
update(batch, {
  id = id, format = FORMAT, owner = owner, ttl = ttl, size = size, created_at = whole(created_at),
  caller = caller, webhook = webhook ~= '' and webhook,
}, 'batch')
if idempotency_key ~= '' then
  update(batch, {idempotency_key = idempotency_key, fingerprint = fingerprint}, 'batch')
  redis.call('SET', key('batch_key', owner, idempotency_key), id)
end
count('stored_bytes', RECORD_BYTES)
redis.call('SADD', key('open'), id)
redis.call('SADD', key('open', owner), id)

-- A key's nth open batch gets every nth turn, so that cutting work into many batches gains little.
local stride, waiting = redis.call('SCARD', key('open', owner)), {}
for index = 0, size - 1 do
  local request, metadata, reserved, own_webhook, needs = item(index)
  if needs == '' then turn = turn + stride end
  local job = create({
    id = id .. '-' .. index, owner = owner, ttl = ttl, created_at = whole(created_at + index), batch = id,
    turn = needs == '' and whole(turn), caller = caller, metadata = metadata, webhook = own_webhook, needs = needs,
  }, request, reserved)
  if job.needs then table.insert(waiting, job) end
end
update(batch, {turn = whole(turn), stride = whole(stride)}, 'batch')
count('submitted', size)
count('submitted:' .. owner, size)
-- Only now, or an item that fails at once could end the batch before the others are there.
for _, job in ipairs(waiting) do
  start_waiting(job)
  review(job)
end
wake(AT_ONCE)
return {'stored', report_batch(load(id, 'batch'))}
