"""From text to a graph of operations, to its derivatives, to a tape that a kernel runs."""
