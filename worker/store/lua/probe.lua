#!lua flags=allow-oom
-- Does nothing, and so shows whether Redis takes these arguments.
return true
