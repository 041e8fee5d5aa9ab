#!lua flags=allow-oom
return claim(unpack(ARGV))
