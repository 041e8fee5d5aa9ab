"""The job records in Redis, which are the truth about every job.

Each change of state is one Lua script, so it is atomic, costs one round trip and one fsync, and reads the
time from the one clock that all hosts share. `lua/common.lua` lists the keys.
"""
