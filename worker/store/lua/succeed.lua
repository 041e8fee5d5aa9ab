#!lua
-- Stores a result, if the attempt is still the current one. It is refused whole when Redis is full.
local id, token, result, upload, json = unpack(ARGV)
local job = held(id, token)
if not job then return false end
local size = put(key('result', id), result, upload)
update(job, {progress = '1', result_bytes = whole(size)})
-- A small result goes out with the announcement, which saves whoever waits for it a round trip.
conclude(job, 'succeeded', not job.batch and size <= ENCLOSED_BYTES and (json ~= '' and json or result))
-- Further arguments claim the next job too, which saves a busy worker an fsync.
return {ARGV[6] and claim({unpack(ARGV, 6)}) or false}
