#!lua flags=allow-oom
-- Returns a job to its place in the queue, as if the attempt had not been made.
local job = held(ARGV[1], ARGV[2])
if not job then return false end
update(job, {attempts = whole(job.attempts - 1)})
requeue(job)
if not job.parent then count('handed_back', 1) end
return true
