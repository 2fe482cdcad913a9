"""Results, their file, exports and plots."""
