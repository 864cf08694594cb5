"""The three models of a membrane, behind one interface: see `interface.py`."""
