#!lua flags=allow-oom
-- A range of a job's result, or of another kind of bytes.
return redis.call('GETRANGE', key(ARGV[4] or 'result', ARGV[1]), ARGV[2], ARGV[3])
