"""fTetWild (Hu et al. 2020), as a script for a child process, since it may crash: python mesher.py IN.npz OUT.npz"""

import sys

import numpy as np

if __name__ == "__main__":
    import pytetwild

    with np.load(sys.argv[1]) as given:
        options = {name: value if value.ndim else value.item() for name, value in given.items()}
    # On more threads, the mesh would differ from one run to the next.
    points, cells = pytetwild.tetrahedralize(**options, num_threads=1, disable_filtering=True)
    np.savez(sys.argv[2], points=points, cells=cells)
