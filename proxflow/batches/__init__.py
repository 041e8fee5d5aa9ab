"""What the library, the client and the service share about batches. Nothing here loads the solver."""
