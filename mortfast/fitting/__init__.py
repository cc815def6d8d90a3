"""Tables as problems for the search in `arrays/laws`, and its fits as tables."""
