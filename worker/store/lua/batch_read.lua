#!lua flags=allow-oom
return report_batch(find(ARGV[1], ARGV[2], 'batch'))
