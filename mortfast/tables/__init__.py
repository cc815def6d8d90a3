"""Tidy tables: reading, writing, and rows to and from the arrays that kernels take."""
