#!lua flags=allow-oom
-- The owner's jobs with these ids, with nil for each that is gone.
local jobs = {}
for place = 2, #ARGV do jobs[place - 1] = report(find(ARGV[place], ARGV[1])) end
return jobs
