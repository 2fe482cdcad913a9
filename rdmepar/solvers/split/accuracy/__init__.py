"""The step that keeps the error of splitting small. `step_size` takes the shortest that any cause allows."""
