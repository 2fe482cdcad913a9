"""Mesh files: other programs' in `formats/`, and our own."""
