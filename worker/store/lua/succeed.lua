#!lua
-- Stores a result, if the attempt is still the current one. It is refused whole when Redis is full.
local id, token, result, json = unpack(ARGV)
local job = held(id, token)
if not job then return false end
redis.call('SET', key('result', id), result)
update(job, {progress = '1', result_bytes = whole(#result)})
-- A small result goes out with the announcement, which saves whoever waits for it a round trip.
conclude(job, 'succeeded', not job.batch and #result <= ENCLOSED_BYTES and (json ~= '' and json or result))
-- Further arguments claim the next job too, which saves a busy worker an fsync.
return {ARGV[5] and claim(unpack(ARGV, 5)) or false}
