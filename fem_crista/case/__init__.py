"""What the user asks for: the tables of keys, their rules, and what follows from them alone."""
