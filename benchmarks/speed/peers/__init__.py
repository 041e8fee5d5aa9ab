"""The alternatives, each with the best settings that we found and all the cores that it can use."""
