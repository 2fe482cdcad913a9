"""What compiled code shares: the compiler's settings and cache, random numbers, alias rows, heaps and intrinsics."""
