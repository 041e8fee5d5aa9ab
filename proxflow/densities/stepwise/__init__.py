"""The recursion of Caluya and Halder, and the changes of variable that bring a model to it."""
