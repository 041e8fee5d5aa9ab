"""The filters, each in a file of its own."""
