"""A column of arrays, or of keys to them, and how it reaches a backbone."""
