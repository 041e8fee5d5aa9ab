"""Probability laws: initial ones, Gaussian mixtures, marginals and exact linear transitions."""
