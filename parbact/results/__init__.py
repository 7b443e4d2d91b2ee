"""What a run writes: result files, their XDMF, and checkpoints."""
