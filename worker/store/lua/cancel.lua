#!lua flags=allow-oom
-- Ends the job at once. A worker that is running it finds out at its next heartbeat.
local job = find(ARGV[1], ARGV[2])
if job and not job.finished_at then conclude(job, 'canceled') end
return report(job)
