#!lua flags=allow-oom
-- Removes a delivery, and counts its outcome.
local delivery = load(ARGV[1], 'delivery')
if not delivery then return end
local index = key('deliveries', delivery.receiver)
redis.call('DEL', key('delivery', delivery.id))
redis.call('ZREM', index, delivery.id)
if redis.call('EXISTS', index) == 0 then redis.call('SREM', key('receivers'), delivery.receiver) end
count('stored_bytes', -delivery.bytes)
count('webhooks:' .. ARGV[2], 1)
