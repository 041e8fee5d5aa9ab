"""The public contract as pydantic models: request, job, result and problem."""
