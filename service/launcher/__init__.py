"""Starts processes: the API alone, or with a worker and an embedded Valkey server for `proxflow serve`."""
