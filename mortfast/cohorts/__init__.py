"""Birth cohorts: the ages at which they are seen, their hazards, and tests of deceleration."""
