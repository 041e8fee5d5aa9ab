#!lua flags=no-writes
return report(find(ARGV[1], ARGV[2]))
