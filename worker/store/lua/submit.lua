#!lua
-- Stores a job and wakes a worker. Having no allow-oom flag, it is refused whole when Redis is full.
local id, owner, request, ttl, awaited, idempotency_key, fingerprint, max_queued, max_stored = unpack(ARGV)

local earlier = idempotency_key ~= '' and find_by_key(idempotency_key, owner)
if earlier then return {'stored', report(earlier)} end

local queued = redis.call('ZCARD', key('queued'))
if queued >= tonumber(max_queued) then return {'queue_full', queued} end
local stored = tonumber(redis.call('HGET', key('stats'), 'stored_bytes') or 0)
if stored >= tonumber(max_stored) then return {'storage_quota', stored} end

-- Strictly increasing even if the clock steps back, since it orders the queue and pages the lists.
local created_at = whole(math.max(now, (redis.call('HGET', key('stats'), 'last_created_at') or 0) + 1))
redis.call('HSET', key('stats'), 'last_created_at', created_at)

local job = {id = id}
update(job, {
  id = id, format = FORMAT, owner = owner, ttl = ttl, created_at = created_at,
  progress = '0', attempts = '0', awaited = awaited,
})
if idempotency_key ~= '' then
  update(job, {idempotency_key = idempotency_key, fingerprint = fingerprint})
  redis.call('SET', key('idempotency', owner, idempotency_key), id)
end
redis.call('SET', key('request', id), request)
weigh(job, #request)
redis.call('ZADD', key('list', owner), created_at, id)
move(job, 'queued')
count('submitted', 1)
wake(1)
return {'stored', report(job)}
