#!lua flags=allow-oom
-- Replaces a running job's request by one that holds what it needed of other jobs, and lets those go.
local id, token, request, upload = unpack(ARGV)
local job = held(id, token)
if not job then return false end
local before = redis.call('STRLEN', key('request', id))
local growth = put(key('request', id), request, upload) - before
update(job, {bytes = whole(job.bytes + growth)})
count('stored_bytes', growth)
let_go(job)
return true
