"""Simulated death records, from a law that is known."""
