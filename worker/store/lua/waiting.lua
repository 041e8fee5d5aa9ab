-- Jobs that need other jobs. The field `needs` lists those, with spaces between. Such a job has no turn, and so takes
-- no worker, until all have succeeded. Their results stay until it lets them go, even if they expire or are deleted.

local function needs_of(job) return (job.needs or ''):gmatch('%S+') end

-- Whether one of these jobs is gone, or is not the owner's.
local function lacks(needs, owner)
  for id in needs:gmatch('%S+') do
    if not find(id, owner) then return true end
  end
end

-- Makes a queued job with no turn wait for its `needs`. Call `review` next, since they may have ended.
local function start_waiting(job)
  for id in needs_of(job) do
    redis.call('ZADD', key('dependents', id), job.created_at, job.id)
    redis.call('SADD', key('awaits', job.id), id)
  end
  redis.call('SADD', key('waiting'), job.id)
  if not job.batch then redis.call('SADD', key('waiting', 'singles'), job.id) end
end

local function stop_waiting(id)
  redis.call('DEL', key('awaits', id))
  redis.call('SREM', key('waiting'), id)
  redis.call('SREM', key('waiting', 'singles'), id)
end

-- Removes a result once its record is gone and no job needs it.
local function drop_result(id)
  if redis.call('EXISTS', key('job', id), key('dependents', id)) > 0 then return end
  count('stored_bytes', -redis.call('STRLEN', key('result', id)))
  redis.call('UNLINK', key('result', id))
end

local function let_go(job)
  if not job.needs then return end
  stop_waiting(job.id)
  for id in needs_of(job) do
    redis.call('ZREM', key('dependents', id), job.id)
    drop_result(id)
  end
  update(job, {needs = false})
end

-- Tells a job that one of its `needs` has ended. Returns true if it must fail, with its `error` set.
local function hear(job, needed)
  if job.finished_at or redis.call('SREM', key('awaits', job.id), needed.id) == 0 then return false end
  if needed.status ~= 'succeeded' then
    local cause = needed.error and 'failed (' .. cjson.decode(needed.error).type:match('[^:]*$') .. ')'
    local outcome = cause or (needed.status == 'canceled' and 'was canceled' or 'is gone')
    update(job, {error = string.format(DEPENDENCY_FAILED, needed.id, outcome)})
    return true
  end
  if redis.call('EXISTS', key('awaits', job.id)) == 0 then
    stop_waiting(job.id)
    update(job, {turn = next_turn(job)})
    line_up(job)
    wake(1)
  end
  return false
end
