"""Speed beside the alternatives, in one run. Only the rows that import `peers` need the environment of `make bench`."""
