"""Bytes in and out: finding files, unpacking and decoding them, and writing safely."""
