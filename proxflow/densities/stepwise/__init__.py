"""The proximal recursion of Caluya and Halder, with one update of the density values after each step."""
