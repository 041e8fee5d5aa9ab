-- Jobs in parts. Such a job is `running` with no lease, while a round of its parts is queued and leased like any jobs.
-- A part names its `parent` and belongs to the owner PARTS, which no key can be. So no user lists, reads or pays for it.

local function part_id(id, index) return id .. '.' .. index end

-- Removes a job's journal, its parts and what they found. A worker that runs one finds out at its next heartbeat.
local function drop_round(id)
  local round = load(id, 'round')
  if not round then return end
  for index = 0, round.size - 1 do
    local part = load(part_id(id, index))
    if part then erase(part) end
    redis.call('UNLINK', key('solved', part_id(id, index)))
  end
  redis.call('UNLINK', key('round', id), key('journal', id))
  redis.call('SREM', key('rounds'), id)
  redis.call('SREM', key('rounds', round.owner), id)
end

-- The job itself, or a part's parent. Nil if a process of an earlier release has ended that, and left the parts.
local function root_of(job)
  if not job.parent then return job end
  local parent = load(job.parent)
  if parent and not parent.finished_at then return parent end
  drop_round(job.parent)
end

-- Queues parts of these sizes, which follow a journal of `start` bytes. They form a line of their own, as a batch
-- does, and the more of a key's jobs are in parts, the fewer turns each gets.
local function queue_parts(job, start, sizes)
  local turn, stride = current_turn(), redis.call('SCARD', key('rounds', job.owner))
  for index, size in ipairs(sizes) do
    local part = {id = part_id(job.id, index - 1)}
    update(part, {
      id = part.id, parent = job.id, format = PART_FORMAT, owner = PARTS, ttl = PART_TTL, created_at = whole(now),
      turn = whole(turn + index * stride), attempts = '0', progress = '0', bytes = '0',
      start = whole(start), size = whole(size),
    })
    move(part, 'queued')
    start = start + size
  end
  wake(#sizes)
end

-- Notes the share of a job or a part that is done. A part that is run again takes back none of its parent's progress.
local function advance(job, root, share)
  if job.parent then
    local round, gain = load(root.id, 'round'), math.max(share - (job.done or 0), 0)
    update(job, {done = tostring((job.done or 0) + gain)})
    update(round, {done = tostring(round.done + gain)}, 'round')
    share = round.from + (round.to - round.from) * round.done / round.size
  end
  update(root, {progress = string.format('%.4g', math.max(share, root.progress))})
end

-- Sets the seconds that a lease has taken, within the sum for the whole job. The next lease replaces a lost one's.
local function charge(job, root, seconds)
  local own = whole(seconds * 1e6)
  update(root, {spent = whole((root.spent or 0) - (job.charged or 0) + own)})
  update(job, {charged = own})
end

-- Drops what another release has found, which this one cannot read. Each release would undo the other's work for
-- ever, so from the second time on the job is not cut.
local function start_afresh(job)
  drop_round(job.id)
  update(job, {progress = '0', spent = false, charged = false, restarted = '1', uncut = job.restarted or false})
end
