"""The catalogue of mortality laws, and fitting them to many groups at once."""
