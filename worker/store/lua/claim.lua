#!lua flags=allow-oom
return claim(ARGV)
