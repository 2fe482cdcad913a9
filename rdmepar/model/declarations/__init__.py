"""The methods of `Model`, in one file for each kind of declaration."""
