#!lua flags=allow-oom
-- Returns the token of the next page, and then a page of an owner's jobs, newest first. With pairs of metadata to
-- match, it looks at a limited number of jobs, and so may find none.
local owner, status, before, size = ARGV[1], ARGV[2], ARGV[3], tonumber(ARGV[4])
local index = status == '' and key('list', owner) or key('list', owner, status)
local most = ARGV[5] and math.max(size, 5 * AT_ONCE) or size
local ids = redis.call('ZRANGE', index, '(' .. before, '-inf', 'BYSCORE', 'REV', 'LIMIT', 0, most + 1)

local function matches(id)
  local metadata = ARGV[5] and cjson.decode(redis.call('HGET', key('job', id), 'metadata') or '{}')
  for place = 5, #ARGV, 2 do
    if metadata[ARGV[place]] ~= ARGV[place + 1] then return false end
  end
  return true
end

local page, seen = {false}, 0
while seen < math.min(#ids, most) and #page <= size do
  seen = seen + 1
  local job = matches(ids[seen]) and find(ids[seen], owner)
  if job then table.insert(page, report(job)) end
end
page[1] = #ids > seen and whole(redis.call('ZSCORE', index, ids[seen]))
return page
