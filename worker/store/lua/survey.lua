#!lua flags=allow-oom
-- The live workers and the totals, with the queued jobs of each owner that is named.
local totals = redis.call('HGETALL', key('stats'))
local function add(name, amount) totals[#totals + 1], totals[#totals + 2] = name, amount end
add('waiting', redis.call('SCARD', key('waiting')))
for _, owner in ipairs(ARGV) do add('queued:' .. owner, redis.call('ZCARD', key('list', owner, 'queued'))) end
return {redis.call('ZCOUNT', key('workers'), '(' .. whole(now), '+inf'), totals}
