"""Fits a Gaussian mixture to the ensemble: it groups earlier paths into cells, and lets the equation smooth those."""
