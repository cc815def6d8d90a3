"""Life tables: from rates, smoothed at old ages, for many regions, and for impaired lives."""
