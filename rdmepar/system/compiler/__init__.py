"""The compiler from a Model to a System. `build` runs the other modules in turn."""
