#!lua flags=allow-oom
-- A heartbeat: extends the lease and notes the progress. Nil tells the worker to drop the job.
local id, token, progress, lease_seconds = unpack(ARGV)
local job = held(id, token)
if not job then return false end
update(job, {progress = progress, overdue = false})
redis.call('ZADD', key('running'), after(lease_seconds), id)
return demand(job.host)
