#!lua flags=allow-oom
return report(find(ARGV[1], ARGV[2]))
