"""Rates from counts, their standardization, their trends, and comparisons of sources."""
