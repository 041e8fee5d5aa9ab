#!lua flags=allow-oom
-- Starts an attempt at the job whose turn it is.
return claim(unpack(ARGV))
