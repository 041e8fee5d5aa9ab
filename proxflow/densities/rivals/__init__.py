"""The costlier ways to a density, which compete with a mixture that has missed the tolerance."""
