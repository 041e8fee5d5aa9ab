-- What every script starts with. `scripts.py` lists the files that follow it, and defines the names in capitals.
-- Times are in microseconds.
-- No script is first tried with the flag no-writes. So a replica refuses each, and gives no stale answer.
--
-- Keys of format 1, each after PREFIX:
--   job:<id>                   hash, the record
--   request:<id>, result:<id>  JSON, which earlier releases removed as the job ended; NPZ once it has succeeded
--   upload:<random>            a large request or result on its way in. It expires if its worker dies.
--   queued, running, expiring  ids, by turn, end of lease and time of expiry
--   singles                    those of `queued` that belong to no batch
--   line:<owner>               those of `singles` that are the owner's
--   waiting[:singles]          set of the jobs whose status is queued, but that have no turn until others succeed
--   awaits:<id>                set of the jobs that a waiting one still waits for
--   dependents:<id>            the jobs that need this one's result, by time of creation
--   round:<id>                 hash, the parts that a job was last cut into. Their records are job:<id>.0 and so on.
--   journal:<id>               the job's journal, and then each of those parts
--   solved:<id>.<index>        what a part found
--   rounds[:<owner>]           set of the jobs that have a round
--   list:<owner>[:<status>]    ids, by time of creation
--   idempotency:<owner>:<key>  the id that the key made
--   batch:<id>                 hash. Its jobs are <id>-0, <id>-1 and so on, created a microsecond apart.
--   open[:<owner>]             set of the batches that have not ended
--   expiring:batches           ids, by time of expiry
--   batch_key:<owner>:<key>    the batch that an idempotency key made
--   delivery:<id>              hash, an ended job or batch that its webhook has yet to take
--   deliveries:<receiver>      ids, by time of the next try. The set `receivers` has each scheme, host and port.
--   workers                    names, by the time until which each counts as alive
--   stats                      hash of totals
--   muted                      set for a minute after an announcement was refused
--   wake                       Celery's queue

-- The most jobs that a script works through where it can leave the rest to another call.
local AT_ONCE = 200

local function key(...) return PREFIX .. table.concat({...}, ':') end
-- Lua would write a large number with an exponent, and lose digits.
local function whole(number) return string.format('%.0f', number) end

local clock = redis.call('TIME')
local now = clock[1] * 1e6 + clock[2]
local function after(seconds) return whole(now + seconds * 1e6) end

local function count(name, amount)
  if amount ~= 0 then redis.call('HINCRBY', key('stats'), name, whole(amount)) end
end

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

-- The record of a job, or of whatever `kind` says.
local function load(id, kind)
  local fields, job = redis.call('HGETALL', key(kind or 'job', id)), {}
  for index = 1, #fields, 2 do job[fields[index]] = fields[index + 1] end
  return job.id and job
end

local function report(job) return job and cjson.encode(job) or false end

-- The job as its owner sees it: nil for anyone else, and from the instant it expires.
local function find(id, owner, kind)
  local job = load(id, kind)
  if job and job.owner == owner and not (job.expires_at and tonumber(job.expires_at) <= now) then
    return job
  end
end

-- Changes fields of the record. `false` removes one.
local function update(job, fields, kind)
  local changes = {}
  for name, value in pairs(fields) do
    if value then
      table.insert(changes, name)
      table.insert(changes, value)
    elseif job[name] then
      redis.call('HDEL', key(kind or 'job', job.id), name)
    end
    job[name] = value or nil
  end
  if #changes > 0 then redis.call('HSET', key(kind or 'job', job.id), unpack(changes)) end
end

local function unlist(job)
  redis.call('ZREM', key('list', job.owner, job.status), job.id)
  if job.status == 'queued' or job.status == 'running' then redis.call('ZREM', key(job.status), job.id) end
  if job.status == 'queued' and not job.batch then
    redis.call('ZREM', key('singles'), job.id)
    redis.call('ZREM', key('line', job.owner), job.id)
  end
  count('jobs:' .. job.status, -1)
end

local function line_up(job)
  local turn = job.turn or job.created_at
  redis.call('ZADD', key('queued'), turn, job.id)
  if not job.batch and not job.parent then
    redis.call('ZADD', key('singles'), turn, job.id)
    redis.call('ZADD', key('line', job.owner), turn, job.id)
  end
end

local function move(job, status)
  if job.status then unlist(job) end
  update(job, {status = status})
  redis.call('ZADD', key('list', job.owner, status), job.created_at, job.id)
  if status == 'queued' and (job.turn or not job.needs) then line_up(job) end
  count('jobs:' .. status, 1)
end

-- Sets what the job counts towards the storage quota, from the size that its result has or is to have.
local function weigh(job, size)
  local texts = #(job.metadata or '') + #(job.webhook or '')
  local bytes = size + redis.call('STRLEN', key('request', job.id)) + RECORD_BYTES + texts
  count('stored_bytes', bytes - (job.bytes or 0))
  update(job, {bytes = whole(bytes)})
end

-- Stores bytes that came as an argument, or beforehand under the key `upload`. Returns how many they are.
local function put(name, bytes, upload)
  if upload == '' then
    redis.call('SET', name, bytes)
  else
    redis.call('RENAME', upload, name)
    redis.call('PERSIST', name)
  end
  return redis.call('STRLEN', name)
end

local function total(name) return tonumber(redis.call('HGET', key('stats'), name) or 0) end

local function score(index, rank) return tonumber(redis.call('ZRANGE', key(index), rank, rank, 'WITHSCORES')[2]) end

-- The turn that the queue has reached. Each key's single jobs form one line and each batch another. A line numbers
-- its jobs from here on, so the lines take turns however long each is.
local function current_turn()
  local head = score('queued', 0)
  -- A worker of an earlier release takes jobs out of `queued` alone.
  redis.call('ZREMRANGEBYSCORE', key('singles'), '-inf', head and '(' .. whole(head) or '+inf')
  return math.max(head or now, total('turn'))
end

-- The turn at the end of the line that a job belongs in.
local function next_turn(job)
  local turn, batch = current_turn(), job.batch and load(job.batch, 'batch')
  if batch then
    update(batch, {turn = whole(math.max(turn, batch.turn) + batch.stride)}, 'batch')
    return batch.turn
  end
  redis.call('ZREMRANGEBYSCORE', key('line', job.owner), '-inf', '(' .. whole(turn))
  return whole(math.max(turn, score('line:' .. job.owner, -1) or 0) + 1)
end

-- The first of so many times of creation. They increase even if the clock steps back, since they page the lists.
local function creation_times(amount)
  local first = math.max(now, total('last_created_at') + 1)
  redis.call('HSET', key('stats'), 'last_created_at', whole(first + amount - 1))
  return first
end

-- Stores and queues a new job, which counts towards the quota with `reserved` bytes for its result.
local function create(fields, request, reserved)
  local job = {id = fields.id}
  fields.format, fields.progress, fields.attempts = FORMAT, '0', '0'
  for name, value in pairs(fields) do fields[name] = value ~= '' and value end
  update(job, fields)
  redis.call('SET', key('request', job.id), request)
  weigh(job, reserved)
  redis.call('ZADD', key('list', job.owner), job.created_at, job.id)
  move(job, 'queued')
  return job
end

-- A batch's jobs are a range of its owner's lists, so it needs no counts of its own that could go wrong.
local function batch_range(batch, status)
  local index = status and key('list', batch.owner, status) or key('list', batch.owner)
  return index, batch.created_at, whole(batch.created_at + batch.size - 1)
end

local function batch_count(batch, status) return redis.call('ZCOUNT', batch_range(batch, status)) end

local function batch_ids(batch, status, most)
  local index, first, last = batch_range(batch, status)
  return redis.call('ZRANGE', index, first, last, 'BYSCORE', 'LIMIT', 0, most)
end

local function report_batch(batch)
  if not batch then return false end
  batch.counts = {}
  for _, status in ipairs({'queued', 'running', 'succeeded', 'failed', 'canceled'}) do
    batch.counts[status] = batch_count(batch, status)
  end
  batch.ready = tonumber(batch.size)
  for _, status in ipairs({'queued', 'running'}) do
    local first = batch_ids(batch, status, 1)[1]
    if first then batch.ready = math.min(batch.ready, tonumber(first:match('%d+$'))) end
  end
  return cjson.encode(batch)
end

-- Sends up to `most` Celery messages (protocol 2) for queued jobs that lack one. A message names no job: it
-- wakes a worker, which claims the next. So a lost or repeated message does no harm.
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

local function find_by_key(idempotency_key, owner)
  local id = redis.call('GET', key('idempotency', owner, idempotency_key))
  return id and find(id, owner)
end

local function find_batch_by_key(idempotency_key, owner)
  local id = redis.call('GET', key('batch_key', owner, idempotency_key))
  return id and find(id, owner, 'batch')
end

-- The reply to a batch that is not to be stored: the one that its key has made, or the quota that it would pass.
-- Each key's batches have a queue limit of their own, so that they never shut out another key or a single job.
local function turn_away(owner, idempotency_key, size, bytes, max_queued, max_stored)
  local earlier = idempotency_key ~= '' and find_batch_by_key(idempotency_key, owner)
  if earlier then return {'stored', report_batch(earlier)} end
  local all = key('list', owner, 'queued')
  local queued = redis.call('ZCARD', all) - redis.call('ZINTERCARD', 2, all, key('singles'))
    - redis.call('ZINTERCARD', 2, all, key('waiting', 'singles'))
  if queued + size > tonumber(max_queued) then return {'queue_full', queued} end
  if total('stored_bytes') + bytes > tonumber(max_stored) then return {'storage_quota', total('stored_bytes')} end
end
