"""The reader of XDMF 2 and 3 files."""
