#!lua
-- Stores a job and wakes a worker. Having no allow-oom flag, it is refused whole when Redis is full.
local id, owner, ttl, awaited, caller, idempotency_key, fingerprint, max_queued, max_stored = unpack(ARGV, 1, 9)
local request, metadata, reserved, webhook, needs = unpack(ARGV, 10)

local earlier = idempotency_key ~= '' and find_by_key(idempotency_key, owner)
if earlier then return {'stored', report(earlier)} end
if lacks(needs, owner) then return {'job_not_found', 0} end

local turn = next_turn({owner = owner})
local queued = redis.call('ZCARD', key('singles')) + redis.call('SCARD', key('waiting', 'singles'))
if queued >= tonumber(max_queued) then return {'queue_full', queued} end
if total('stored_bytes') >= tonumber(max_stored) then return {'storage_quota', total('stored_bytes')} end

local job = create({
  id = id, owner = owner, ttl = ttl, created_at = whole(creation_times(1)), turn = needs == '' and turn,
  awaited = awaited, caller = caller, metadata = metadata, webhook = webhook, needs = needs,
}, request, reserved)
if idempotency_key ~= '' then
  update(job, {idempotency_key = idempotency_key, fingerprint = fingerprint})
  redis.call('SET', key('idempotency', owner, idempotency_key), id)
end
count('submitted', 1)
count('submitted:' .. owner, 1)
if job.needs then
  start_waiting(job)
  review(job)
end
wake(1)
return {'stored', report(job)}
