"""What every layer shares: errors, results, ranges and threads."""
