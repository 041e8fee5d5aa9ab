"""The parts of the HTTP API, from a request's body to a stored job and back."""
