"""What any run needs, whatever its method: the job, its start, checkpoints, progress and interruption."""
