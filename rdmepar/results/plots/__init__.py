"""Charts by matplotlib, and 3-D views by pyvista."""
