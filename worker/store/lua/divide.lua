#!lua
-- Stores a job's journal with a new round of parts, and ends its lease. It is refused whole when Redis is full.
local id, token, bytes, upload, seconds, journal_bytes, sizes, from, to, go_on = unpack(ARGV, 1, 10)
local job, terms = held(id, token), {unpack(ARGV, 11)}
if not job then return false end
sizes = cjson.decode(sizes)

drop_round(id)
put(key('journal', id), bytes, upload)
update({id = id}, {
  id = id, owner = job.owner, release = terms[4], journal_bytes = journal_bytes, size = whole(#sizes),
  unsolved = whole(#sizes), done = '0', from = from, to = to,
}, 'round')
redis.call('SADD', key('rounds'), id)
redis.call('SADD', key('rounds', job.owner), id)
queue_parts(job, journal_bytes, sizes)

advance(job, job, from)
charge(job, job, seconds)
update(job, {token = false, host = false, overdue = false, charged = false})
redis.call('ZREM', key('running'), id)
return {go_on == '1' and claim(terms)}
