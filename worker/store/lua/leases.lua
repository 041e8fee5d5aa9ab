-- How a worker comes to hold a job or a part. The `terms` of its claim are a token, its host, the seconds of a lease
-- and its release.

-- The job and its root, while `token` is that of its running attempt.
local function held(id, token)
  local job = load(id)
  local root = job and job.status == 'running' and job.token == token and root_of(job)
  if root then return job, root end
end

-- How many jobs run on the host and how many wait, from which each works out its share of the cores. Then the whole
-- job's progress, and the time that it has taken under other leases.
local function standing(job, root)
  local running = 0
  for _, id in ipairs(redis.call('ZRANGE', key('running'), 0, -1)) do
    if redis.call('HGET', key('job', id), 'host') == job.host then running = running + 1 end
  end
  return {running, redis.call('ZCARD', key('queued')), root.progress, (root.spent or 0) - (job.charged or 0)}
end

-- What a worker reads of `journal:<id>`, as a start and a size, and how many parts have been solved for it.
local function share_of(job)
  if job.parent then return {tonumber(job.start), tonumber(job.size), 0} end
  local round = load(job.id, 'round')
  return round and {0, tonumber(round.journal_bytes), tonumber(round.size)} or {0, 0, 0}
end

local function lease(job, root, terms)
  local token, host, seconds = unpack(terms)
  update(job, {token = token, host = host})
  redis.call('ZADD', key('running'), after(seconds), job.id)
  return {
    job.id, tonumber(job.attempts), redis.call('GET', key('request', root.id)), job.awaited == '1',
    standing(job, root), job.needs or '', root.caller or '', job.parent or '', share_of(job), job.uncut == '1',
  }
end

local function begin_attempt(job)
  if job.attempts == '0' and not job.parent then observe('wait', job.created_at) end
  move(job, 'running')
  update(job, {attempts = whole(job.attempts + 1), started_at = whole(now)})
  if tonumber(job.turn or 0) > total('turn') then redis.call('HSET', key('stats'), 'turn', job.turn) end
end

-- Starts an attempt at the job whose turn it is. A worker that got no reply asks with the same token again.
local function claim(terms)
  for _, id in ipairs(redis.call('ZRANGE', key('running'), 0, -1)) do
    if redis.call('HGET', key('job', id), 'token') == terms[1] then
      local job, root = held(id, terms[1])
      if job then return lease(job, root, terms) end
    end
  end
  local id = redis.call('ZRANGE', key('queued'), 0, 0)[1]
  if not id then return false end
  local job = load(id)
  -- Left for a worker of the release that wrote it.
  if job and tonumber(job.format) > tonumber(job.parent and PART_FORMAT or FORMAT) then return false end
  local root = job and root_of(job)
  if not root then -- Removed behind our back. It must not block the queue.
    redis.call('ZREM', key('queued'), id)
    return false
  end

  begin_attempt(job)
  local release = redis.call('HGET', key('round', root.id), 'release')
  if release and release ~= terms[4] then
    start_afresh(root)
    job = root
  end
  -- A busy worker goes from job to job without a message. Those that are left over would wake workers for nothing.
  local waiting = redis.call('ZCARD', key('queued'))
  if redis.call('LLEN', QUEUE) > waiting then redis.call('LTRIM', QUEUE, 1, waiting) end
  return lease(job, root, terms)
end
