"""Expressions: their trees, their text, their values and their derivatives."""
