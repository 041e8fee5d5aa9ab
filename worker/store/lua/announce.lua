#!lua flags=allow-oom
-- Counts a worker as alive for some seconds more.
redis.call('ZADD', key('workers'), after(ARGV[2]), ARGV[1])
