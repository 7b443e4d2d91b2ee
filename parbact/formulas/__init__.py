"""A model's expression trees as compiled passes over arrays."""
