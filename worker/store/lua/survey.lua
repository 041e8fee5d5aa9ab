#!lua flags=allow-oom
-- The live workers and the totals, with the queued jobs of each owner that is named. Of two entries, the later holds.
local totals = redis.call('HGETALL', key('stats'))
local function add(name, amount) totals[#totals + 1], totals[#totals + 2] = name, amount end
add('waiting', redis.call('SCARD', key('waiting')))
for _, status in ipairs({'queued', 'running'}) do
  local parts = redis.call('ZCARD', key('list', PARTS, status))
  add('parts:' .. status, parts)
  add('jobs:' .. status, total('jobs:' .. status) - parts)
end
for _, owner in ipairs(ARGV) do add('queued:' .. owner, redis.call('ZCARD', key('list', owner, 'queued'))) end
return {redis.call('ZCOUNT', key('workers'), '(' .. whole(now), '+inf'), totals}
