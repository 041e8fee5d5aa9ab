"""The projected density: log ρ as a sum of features, advanced by least squares on paths or fitted to a grid.

Like the recursion of Caluya and Halder, it takes implicit, variational steps on scattered points. But it keeps a
function and minimises the equation's residual, so the points only supply the norm. They need not be dense enough to
resolve a transition density.
"""
