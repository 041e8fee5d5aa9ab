-- How jobs and batches end.

-- Leaves a copy of what has ended for its webhook, so that the delivery outlives a short time to live.
local function post(id, url, record)
  local receiver, bytes = url:match('^%a+://[^/?]*'), #record + RECORD_BYTES
  local fields = {id = id, receiver = receiver, record = record, tries = '0', since = whole(now), bytes = whole(bytes)}
  update({id = id}, fields, 'delivery')
  redis.call('ZADD', key('deliveries', receiver), whole(now), id)
  redis.call('SADD', key('receivers'), receiver)
  count('stored_bytes', bytes)
  count('webhooks:posted', 1)
end

-- Ends the batch once all its jobs have ended. Only then does their time to live begin.
local function settle(batch)
  if batch.finished_at or batch_count(batch, 'queued') + batch_count(batch, 'running') > 0 then return end
  update(batch, {finished_at = whole(now), expires_at = after(batch.ttl)}, 'batch')
  for _, id in ipairs(batch_ids(batch, nil, -1)) do
    redis.call('HSET', key('job', id), 'expires_at', batch.expires_at)
    redis.call('ZADD', key('expiring'), batch.expires_at, id)
  end
  redis.call('ZADD', key('expiring', 'batches'), batch.expires_at, batch.id)
  redis.call('SREM', key('open'), batch.id)
  redis.call('SREM', key('open', batch.owner), batch.id)
  if batch.webhook then post(batch.id, batch.webhook, report_batch(load(batch.id, 'batch'))) end
end

-- Ends one job, and announces it as its record, a newline and any `enclosure`.
local function close(job, status, enclosure)
  if job.started_at then
    observe('run', job.started_at)
    count('run_microseconds:' .. job.owner, math.max(now - job.started_at, 0))
  end
  move(job, status)
  let_go(job)
  drop_round(job.id)
  local batch = job.batch and load(job.batch, 'batch')
  if batch then settle(batch) end
  update(job, {finished_at = whole(now), expires_at = (not batch or batch.expires_at) and after(job.ttl)})
  weigh(job, job.result_bytes or 0)
  if job.expires_at then redis.call('ZADD', key('expiring'), job.expires_at, job.id) end
  count('ended:' .. status, 1)
  if job.webhook then post(job.id, job.webhook, report(job)) end
  -- The job has ended even if this user may not publish. The sweep passes that on.
  local heard = redis.pcall('PUBLISH', ENDED_CHANNEL, report(job) .. '\n' .. (enclosure or ''))
  if type(heard) == 'table' then redis.call('SET', key('muted'), '1', 'EX', 60) end
end

-- Ends a job and tells those that need it. A failure passes down a chain too long for recursion.
local function conclude(job, status, enclosure)
  close(job, status, enclosure)
  local ended = {job}
  while #ended > 0 do
    local needed = table.remove(ended)
    for _, id in ipairs(redis.call('ZRANGE', key('dependents', needed.id), 0, -1)) do
      local dependent = load(id)
      if dependent and hear(dependent, needed) then
        close(dependent, 'failed')
        table.insert(ended, dependent)
      end
    end
  end
end

-- Fails a job, or the job that a part belongs to, and returns that.
local function fail(job, problem)
  local root = root_of(job)
  if not root then return end
  update(root, {error = problem})
  conclude(root, 'failed')
  return root
end

-- Tells a waiting job of the endings that it has missed.
local function review(job)
  for _, id in ipairs(redis.call('SMEMBERS', key('awaits', job.id))) do
    local needed = load(id) or {id = id, finished_at = now}
    if needed.finished_at and hear(job, needed) then return conclude(job, 'failed') end
  end
end
