#!lua flags=allow-oom
-- Starts an attempt at the job whose turn it is.
local token, host, lease_seconds = unpack(ARGV)

local id = redis.call('ZRANGE', key('queued'), 0, 0)[1]
if not id then return false end
local job = load(id)
if not job then -- Removed behind our back. It must not block the queue.
  redis.call('ZREM', key('queued'), id)
  return false
end
-- Left for a worker of the release that wrote it.
if tonumber(job.format) > tonumber(FORMAT) then return false end

if job.attempts == '0' then observe('wait', job.created_at) end
move(job, 'running')
update(job, {attempts = whole(job.attempts + 1), started_at = whole(now), token = token, host = host})
if tonumber(job.turn or 0) > total('turn') then redis.call('HSET', key('stats'), 'turn', job.turn) end
-- A busy worker goes from job to job without a message. Those that are left over would wake workers for nothing.
local waiting = redis.call('ZCARD', key('queued'))
if redis.call('LLEN', QUEUE) > waiting then redis.call('LTRIM', QUEUE, 1, waiting) end
redis.call('ZADD', key('running'), after(lease_seconds), id)
return {id, tonumber(job.attempts), redis.call('GET', key('request', id)), job.awaited == '1', demand(host)}
