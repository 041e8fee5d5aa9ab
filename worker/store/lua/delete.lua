#!lua flags=allow-oom
-- Removes the job if it has ended, and returns it either way.
local job = find(ARGV[1], ARGV[2])
if job and job.finished_at then erase(job) end
return report(job)
