"""`proxflow serve`: the API, a worker and an embedded Valkey server, kept running together."""
