"""Laws of mortality, and the search for their parameters. Start with `catalogue.py`."""
