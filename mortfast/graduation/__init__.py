"""From raw rates to a finished table: graduating, blending two sources, and extending."""
