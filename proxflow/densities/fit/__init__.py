"""Fits a Gaussian mixture to the ensemble, by a proximal step with the equation's own transition kernel."""
