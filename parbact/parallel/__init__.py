"""The DMDA grid, the exchanges between ranks, and failing together."""
