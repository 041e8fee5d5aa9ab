"""A result as bytes, one format to a file."""
