#!lua
-- Stores what a part found. It is refused whole when Redis is full.
local id, token, bytes, upload, seconds, go_on = unpack(ARGV, 1, 6)
local part, parent = held(id, token)
if not part then return false end
local terms = {unpack(ARGV, 7)}
put(key('solved', id), bytes, upload)
advance(part, parent, 1)
charge(part, parent, seconds)
erase(part)
-- Whoever solves the last takes the job on, which so needs no turn and spends no attempt.
if redis.call('HINCRBY', key('round', parent.id), 'unsolved', -1) == 0 then return {lease(parent, parent, terms)} end
return {go_on == '1' and claim(terms)}
