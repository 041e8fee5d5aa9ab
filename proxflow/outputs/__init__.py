"""From paths and densities to a solution: statistics, warnings and file formats."""
