#!lua flags=allow-oom
-- Recovers jobs whose worker fell silent, replaces lost messages and removes what has expired.
-- Returns whether there is more to remove, and what became of each recovered job.
local max_attempts, grace_seconds, problem = tonumber(ARGV[1]), ARGV[2], ARGV[3]
local BATCH = 200

local function due(index)
  local jobs, ids = {}, redis.call('ZRANGE', key(index), '-inf', whole(now), 'BYSCORE', 'LIMIT', 0, BATCH)
  for _, id in ipairs(ids) do
    local job = load(id)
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

wake(BATCH)
redis.call('ZREMRANGEBYSCORE', key('workers'), '-inf', whole(now))

local expired = due('expiring')
for _, job in ipairs(expired) do erase(job) end
return {#expired == BATCH, recovered}
