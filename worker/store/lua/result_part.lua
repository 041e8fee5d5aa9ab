#!lua flags=allow-oom
return redis.call('GETRANGE', key('result', ARGV[1]), ARGV[2], ARGV[3])
