"""A case on a grid: its land, its maps and the values of its expressions on this rank's block."""
