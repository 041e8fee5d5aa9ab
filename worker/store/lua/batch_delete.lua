#!lua flags=allow-oom
-- Removes some jobs of a batch that has ended, and with the last of them the batch. Returns it as it was.
local batch = find(ARGV[1], ARGV[2], 'batch')
if not batch then return false end
settle(batch)
local before = report_batch(batch)
if not batch.finished_at then return {before, false} end
-- From here on it reads as gone, so that no reader takes it for whole.
update(batch, {deleting = '1'}, 'batch')
for _, id in ipairs(batch_ids(batch, nil, AT_ONCE)) do erase(load(id)) end
local more = batch_count(batch) > 0
if not more then erase_batch(batch) end
return {before, more}
