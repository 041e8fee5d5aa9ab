"""From a request as it was sent to a checked scenario, within the limits."""
