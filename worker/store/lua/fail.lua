#!lua flags=allow-oom
local id, token, problem = unpack(ARGV)
local job = held(id, token)
if not job then return false end
fail(job, problem)
return true
