"""The whole study of deceleration, its report, and the demonstration that ends with it."""
