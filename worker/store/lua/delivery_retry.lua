#!lua flags=allow-oom
local delivery = load(ARGV[1], 'delivery')
if not delivery then return end
redis.call('ZADD', key('deliveries', delivery.receiver), after(ARGV[2]), delivery.id)
count('webhooks:retried', 1)
