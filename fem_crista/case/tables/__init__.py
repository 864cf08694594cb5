"""The tables of a case file, each with its keys, their units and their meanings."""
