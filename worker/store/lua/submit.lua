#!lua
-- Stores a job and wakes a worker. Having no allow-oom flag, it is refused whole when Redis is full.
local id, owner, request, ttl, awaited, idempotency_key, fingerprint, max_queued, max_stored, metadata = unpack(ARGV)

local earlier = idempotency_key ~= '' and find_by_key(idempotency_key, owner)
if earlier then return {'stored', report(earlier)} end

local turn = math.max(current_turn(), score('singles', -1) or 0) + 1
local queued = redis.call('ZCARD', key('singles'))
if queued >= tonumber(max_queued) then return {'queue_full', queued} end
if total('stored_bytes') >= tonumber(max_stored) then return {'storage_quota', total('stored_bytes')} end

local job = create({
  id = id, owner = owner, ttl = ttl, created_at = whole(creation_times(1)), turn = whole(turn),
  awaited = awaited, metadata = metadata,
}, request, 0)
if idempotency_key ~= '' then
  update(job, {idempotency_key = idempotency_key, fingerprint = fingerprint})
  redis.call('SET', key('idempotency', owner, idempotency_key), id)
end
count('submitted', 1)
wake(1)
return {'stored', report(job)}
