"""The parts of a step of `split`, each of which advances one process by itself.

interface     what an operator offers, and what it is given
subdomains    the mesh cut into parts, each of which is one task for a thread
diffusion/    jumps between subvolumes
reactions/    reactions within subvolumes
"""
