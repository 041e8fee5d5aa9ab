"""The proximal step with the equation's own transition kernel."""
