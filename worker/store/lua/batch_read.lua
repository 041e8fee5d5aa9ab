#!lua flags=allow-oom
local batch = find(ARGV[1], ARGV[2], 'batch')
return report_batch(batch and not batch.deleting and batch)
