"""Laws of mortality, and fitting them to many groups at once. Start with `laws.py`."""
