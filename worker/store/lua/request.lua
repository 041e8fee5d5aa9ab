#!lua flags=allow-oom
return find(ARGV[1], ARGV[2]) and redis.call('GET', key('request', ARGV[1])) or false
