"""Whether mortality decelerates: the tests, their bootstrap, and what else could explain it."""
