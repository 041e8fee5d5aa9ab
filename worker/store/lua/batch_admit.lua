#!lua flags=allow-oom
-- What a submission would be told now, if it would not be stored.
return turn_away(unpack(ARGV)) or false
