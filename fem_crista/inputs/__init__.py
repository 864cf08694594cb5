"""Parsing of a user's input: text, numbers, units, CSV, STAR, JSON, TOML, and the types of keys."""
