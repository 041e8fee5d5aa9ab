"""Starts processes: the API alone, or with a worker and an embedded server for `proxflow serve`."""
