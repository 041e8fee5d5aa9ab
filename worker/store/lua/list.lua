#!lua flags=allow-oom
-- Returns the token of the next page, and then a page of an owner's jobs, newest first.
local owner, status, before, size = ARGV[1], ARGV[2], ARGV[3], tonumber(ARGV[4])
local index = status == '' and key('list', owner) or key('list', owner, status)
local ids = redis.call('ZRANGE', index, '(' .. before, '-inf', 'BYSCORE', 'REV', 'LIMIT', 0, size + 1)

local page = {#ids > size and whole(redis.call('ZSCORE', index, ids[size]))}
for place = 1, math.min(#ids, size) do
  local job = find(ids[place], owner)
  if job then table.insert(page, report(job)) end
end
return page
