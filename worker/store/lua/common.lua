-- What every script starts with. `scripts.py` defines the names in capitals. Times are in microseconds.
--
-- Keys of format 1, each after PREFIX:
--   job:<id>                   hash, the record
--   request:<id>, result:<id>  JSON until the job ends; NPZ once it has succeeded
--   queued, running, expiring  ids, by time of creation, end of lease and time of expiry
--   list:<owner>[:<status>]    ids, by time of creation
--   idempotency:<owner>:<key>  the id that the key made
--   workers                    names, by the time until which each counts as alive
--   stats                      hash of totals
--   wake                       Celery's queue

local function key(...) return PREFIX .. table.concat({...}, ':') end
-- Lua would write a large number with an exponent, and lose digits.
local function whole(number) return string.format('%.0f', number) end

local clock = redis.call('TIME')
local now = clock[1] * 1e6 + clock[2]
local function after(seconds) return whole(now + seconds * 1e6) end

local function count(name, amount) redis.call('HINCRBY', key('stats'), name, whole(amount)) end

local function observe(histogram, since)
  local bucket = '+Inf'
  for _, bound in ipairs(BUCKETS) do
    if now - since <= bound * 1e6 then
      bucket = bound
      break
    end
  end
  count(histogram .. ':' .. bucket, 1)
  count(histogram .. ':microseconds', math.max(now - since, 0))
end

local function load(id)
  local fields, job = redis.call('HGETALL', key('job', id)), {}
  for index = 1, #fields, 2 do job[fields[index]] = fields[index + 1] end
  return job.id and job
end

local function report(job) return job and cjson.encode(job) or false end

-- The job as its owner sees it: nil for anyone else, and from the instant it expires.
local function find(id, owner)
  local job = load(id)
  if job and job.owner == owner and not (job.expires_at and tonumber(job.expires_at) <= now) then
    return job
  end
end

-- The job, while `token` is that of its running attempt.
local function held(id, token)
  local job = load(id)
  if job and job.status == 'running' and job.token == token then return job end
end

-- Changes fields of the record. `false` removes one.
local function update(job, fields)
  local changes = {}
  for name, value in pairs(fields) do
    if value then
      table.insert(changes, name)
      table.insert(changes, value)
    elseif job[name] then
      redis.call('HDEL', key('job', job.id), name)
    end
    job[name] = value or nil
  end
  if #changes > 0 then redis.call('HSET', key('job', job.id), unpack(changes)) end
end

local function unlist(job)
  redis.call('ZREM', key('list', job.owner, job.status), job.id)
  if job.status == 'queued' or job.status == 'running' then redis.call('ZREM', key(job.status), job.id) end
  count('jobs:' .. job.status, -1)
end

local function move(job, status)
  if job.status then unlist(job) end
  update(job, {status = status})
  redis.call('ZADD', key('list', job.owner, status), job.created_at, job.id)
  if status == 'queued' then redis.call('ZADD', key('queued'), job.created_at, job.id) end
  count('jobs:' .. status, 1)
end

-- Sets what the job counts towards the storage quota, from the size of its request or result.
local function weigh(job, size)
  local bytes = size + RECORD_BYTES
  count('stored_bytes', bytes - (job.bytes or 0))
  update(job, {bytes = whole(bytes)})
end

-- Sends up to `most` Celery messages (protocol 2) for queued jobs that lack one. A message names no job: it
-- wakes a worker, which claims the oldest. So a lost or repeated message does no harm.
local sent = 0
local function wake(most)
  local missing = redis.call('ZCARD', key('queued')) - redis.call('LLEN', QUEUE)
  for _ = 1, math.min(missing, most) do
    sent = sent + 1
    local id = whole(now) .. '-' .. sent
    redis.call('LPUSH', QUEUE, cjson.encode({
      body = '[[], {}, {}]',
      ['content-type'] = 'application/json',
      ['content-encoding'] = 'utf-8',
      headers = {lang = 'py', task = TASK, id = id},
      properties = {delivery_tag = id, delivery_info = {exchange = '', routing_key = QUEUE}},
    }))
  end
end

local function requeue(job)
  move(job, 'queued')
  update(job, {progress = '0', started_at = false, token = false, host = false, overdue = false})
  wake(1)
end

-- Ends the job, and announces it as its record, a newline and any `enclosure`.
local function conclude(job, status, enclosure)
  if job.started_at then observe('run', job.started_at) end
  move(job, status)
  update(job, {finished_at = whole(now), expires_at = after(job.ttl)})
  redis.call('DEL', key('request', job.id))
  weigh(job, job.result_bytes or 0)
  redis.call('ZADD', key('expiring'), job.expires_at, job.id)
  count('ended:' .. status, 1)
  redis.call('PUBLISH', ENDED_CHANNEL, report(job) .. '\n' .. (enclosure or ''))
end

local function erase(job)
  unlist(job)
  redis.call('ZREM', key('list', job.owner), job.id)
  redis.call('ZREM', key('expiring'), job.id)
  redis.call('UNLINK', key('job', job.id), key('result', job.id))
  count('stored_bytes', -job.bytes)
  local pointer = job.idempotency_key and key('idempotency', job.owner, job.idempotency_key)
  if pointer and redis.call('GET', pointer) == job.id then redis.call('DEL', pointer) end
end

local function find_by_key(idempotency_key, owner)
  local id = redis.call('GET', key('idempotency', owner, idempotency_key))
  return id and find(id, owner)
end

-- How many jobs run on a host and how many wait, from which each works out its share of the cores.
local function demand(host)
  local running = 0
  for _, id in ipairs(redis.call('ZRANGE', key('running'), 0, -1)) do
    if redis.call('HGET', key('job', id), 'host') == host then running = running + 1 end
  end
  return {running, redis.call('ZCARD', key('queued'))}
end
