"""Results to and from files, and as the objects of other libraries."""
