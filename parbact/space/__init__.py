"""The operator in space: its lines, its walls and its matrix."""
