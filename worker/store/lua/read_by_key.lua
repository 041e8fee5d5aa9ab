#!lua flags=allow-oom
return report(find_by_key(ARGV[1], ARGV[2]))
