"""From bytes to records and cells, and from records to counts."""
