#!lua flags=allow-oom
return redis.call('EXISTS', key('muted'))
