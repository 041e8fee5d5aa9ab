#!lua flags=allow-oom
return {redis.call('ZCOUNT', key('workers'), '(' .. whole(now), '+inf'), redis.call('HGETALL', key('stats'))}
