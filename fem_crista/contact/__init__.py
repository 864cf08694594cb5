"""Contact of the membrane with itself and with a wall, on plain arrays that every rank has."""
