"""What every layer shares: arguments, errors, notes, ranges and threads."""
