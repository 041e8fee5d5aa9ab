#!lua flags=no-writes
return {redis.call('ZCOUNT', key('workers'), '(' .. whole(now), '+inf'), redis.call('HGETALL', key('stats'))}
