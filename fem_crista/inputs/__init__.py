"""Parsing of a user's input: text, numbers, units, CSV, STAR and TOML, and the types of keys."""
