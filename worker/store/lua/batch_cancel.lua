#!lua flags=allow-oom
-- Cancels some of a batch's jobs, and is repeated until the batch has ended. All at once would hold Redis up.
local batch = find(ARGV[1], ARGV[2], 'batch')
if not batch then return false end
-- The running ones go last, or their workers would start the next.
local ids = batch_ids(batch, 'queued', AT_ONCE)
for _, id in ipairs(#ids > 0 and ids or batch_ids(batch, 'running', AT_ONCE)) do
  conclude(load(id), 'canceled')
end
return report_batch(load(batch.id, 'batch'))
