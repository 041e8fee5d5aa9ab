#!lua flags=allow-oom
-- A heartbeat: extends the lease and notes the progress. Nil tells the worker to drop the job.
local id, token, progress, seconds, lease_seconds = unpack(ARGV)
local job, root = held(id, token)
if not job then return false end
advance(job, root, progress)
charge(job, root, seconds)
update(job, {overdue = false})
redis.call('ZADD', key('running'), after(lease_seconds), id)
return standing(job, root)
