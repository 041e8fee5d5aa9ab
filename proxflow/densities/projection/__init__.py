"""The projected density: log ρ as a sum of features, advanced by least squares on paths."""
