"""The Celery worker, and the Redis job store that it shares with the API."""
