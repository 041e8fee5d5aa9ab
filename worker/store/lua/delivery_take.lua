#!lua flags=allow-oom
-- Begins a try at deliveries that are due, and puts off the next in case the caller dies. Each receiver has its own
-- share of the caller's tries, so one that is silent holds up no other.
local lease_seconds, most, busy = ARGV[1], tonumber(ARGV[2]), cjson.decode(ARGV[3])
local taken = {}
for _, receiver in ipairs(redis.call('SMEMBERS', key('receivers'))) do
  local index, room = key('deliveries', receiver), math.max(most - (busy[receiver] or 0), 0)
  for _, id in ipairs(redis.call('ZRANGE', index, '-inf', whole(now), 'BYSCORE', 'LIMIT', 0, room)) do
    local delivery = load(id, 'delivery')
    if delivery then
      update(delivery, {tries = whole(delivery.tries + 1)}, 'delivery')
      redis.call('ZADD', index, after(lease_seconds), id)
      table.insert(taken, {id, receiver, delivery.record, tonumber(delivery.tries), now - delivery.since})
    else
      redis.call('ZREM', index, id)
    end
  end
end
return taken
