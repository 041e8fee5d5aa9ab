-- How jobs and batches are removed.

local function erase(job)
  unlist(job)
  redis.call('ZREM', key('list', job.owner), job.id)
  redis.call('ZREM', key('expiring'), job.id)
  redis.call('UNLINK', key('job', job.id), key('request', job.id))
  count('stored_bytes', redis.call('STRLEN', key('result', job.id)) - job.bytes)
  drop_result(job.id)
  local pointer = job.idempotency_key and key('idempotency', job.owner, job.idempotency_key)
  if pointer and redis.call('GET', pointer) == job.id then redis.call('DEL', pointer) end
end

-- Removes the batch's own record, and leaves its jobs.
local function erase_batch(batch)
  redis.call('ZREM', key('expiring', 'batches'), batch.id)
  redis.call('DEL', key('batch', batch.id))
  count('stored_bytes', -RECORD_BYTES)
  local pointer = batch.idempotency_key and key('batch_key', batch.owner, batch.idempotency_key)
  if pointer and redis.call('GET', pointer) == batch.id then redis.call('DEL', pointer) end
end
