"""Birth cohorts: the ages at which they are seen, who outlived the data, and their hazards."""
