"""Fitting laws: the code made from a formula, and the optimizer that calls it."""
