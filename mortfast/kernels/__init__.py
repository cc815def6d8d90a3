"""All the compiled code: arrays in, arrays out. Callers validate, allocate and explain."""
