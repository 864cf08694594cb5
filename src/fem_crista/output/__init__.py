"""Result folders: XDMF, tables, checkpoints and figures."""
