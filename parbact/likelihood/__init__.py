"""How well expected values explain observed ones. Needs no MPI."""
