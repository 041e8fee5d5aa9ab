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

-- Returns the job that has lost a worker, if that is now certain.
local function recover(job)
  if not job.overdue then
    -- The silence may have been Redis's own, so a worker that is alive gets the time to say so.
    update(job, {overdue = '1'})
    redis.call('ZADD', key('running'), after(grace_seconds), job.id)
  elseif tonumber(job.attempts) < max_attempts then
    requeue(job)
    if not job.parent then count('retried', 1) end
    return root_of(job)
  else
    return fail(job, problem)
  end
end

local recovered = {}
for _, job in ipairs(due('running')) do
  -- A part is gone once another has failed their job.
  local lost = load(job.id) and recover(job)
  if lost then table.insert(recovered, report(lost)) end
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
-- It may also have ended a job in parts, or given up on a part.
for _, id in ipairs(redis.call('SRANDMEMBER', key('rounds'), AT_ONCE)) do
  local job = load(id)
  if not job or job.finished_at then drop_round(id) end
end
for _, id in ipairs(redis.call('ZRANGE', key('list', PARTS, 'failed'), 0, 0)) do fail(load(id), problem) end

local expired, batches = due('expiring'), due('expiring:batches', 'batch')
for _, job in ipairs(expired) do erase(job) end
for _, batch in ipairs(batches) do erase_batch(batch) end
return {math.max(#expired, #batches) == AT_ONCE, recovered}
