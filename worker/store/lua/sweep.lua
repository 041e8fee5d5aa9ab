#!lua flags=allow-oom
-- Recovers jobs whose worker fell silent, replaces lost messages and removes what has expired.
-- Returns whether there is more to remove, and what became of each recovered job.
local max_attempts, grace_seconds, problem = tonumber(ARGV[1]), ARGV[2], ARGV[3]

local function due(index, kind)
  local jobs, ids = {}, redis.call('ZRANGE', key(index), '-inf', whole(now), 'BYSCORE', 'LIMIT', 0, AT_ONCE)
  for _, id in ipairs(ids) do
    local job = load(id, kind)
    if job then table.insert(jobs, job) else redis.call('ZREM', key(index), id) end
  end
  return jobs
end

local recovered = {}
for _, job in ipairs(due('running')) do
  if not job.overdue then
    -- The silence may have been Redis's own, so a worker that is alive gets the time to say so.
    update(job, {overdue = '1'})
    redis.call('ZADD', key('running'), after(grace_seconds), job.id)
  elseif tonumber(job.attempts) < max_attempts then
    requeue(job)
    count('retried', 1)
    table.insert(recovered, report(job))
  else
    update(job, {error = problem})
    conclude(job, 'failed')
    table.insert(recovered, report(job))
  end
end

wake(AT_ONCE)
redis.call('ZREMRANGEBYSCORE', key('workers'), '-inf', whole(now))

-- A process of an earlier release may have ended a job that waits, one that is waited for, or a batch's last.
for _, id in ipairs(redis.call('SRANDMEMBER', key('waiting'), AT_ONCE)) do
  local job = load(id)
  if not job then stop_waiting(id) elseif job.finished_at then let_go(job) else review(job) end
end
for _, id in ipairs(redis.call('SRANDMEMBER', key('open'), AT_ONCE)) do
  local batch = load(id, 'batch')
  if batch then settle(batch) else redis.call('SREM', key('open'), id) end
end

local expired, batches = due('expiring'), due('expiring:batches', 'batch')
for _, job in ipairs(expired) do erase(job) end
for _, batch in ipairs(batches) do erase_batch(batch) end
return {math.max(#expired, #batches) == AT_ONCE, recovered}
