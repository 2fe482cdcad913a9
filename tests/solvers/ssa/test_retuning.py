"""Checkpoints of `ssa` from a release whose kernels were tuned otherwise."""

import shutil
from contextlib import suppress

import numpy as np
import pytest

from rdmepar.solvers.ssa import solver
from tests.data import make_samples
from tests.support import ROOT


@pytest.mark.parametrize("is_of_the_first_release", [True, False])
def test_the_path_goes_on_from_the_stored_frames(is_of_the_first_release, monkeypatch, quietly):
    """Each output has one firing or so, and another path would not join the stored one."""
    if is_of_the_first_release:
        shutil.copytree(ROOT / "tests/data/format-1-gene.vtkhdf.checkpoint", "gene.vtkhdf.checkpoint")
    else:
        with suppress(KeyboardInterrupt):
            make_samples.run_gene(output="gene.vtkhdf", progress=make_samples.stop_half_way)
        monkeypatch.setattr(solver, "TUNING", solver.TUNING + 1)
        monkeypatch.setattr(solver.list_plan, "_HEADROOM", 1.5)
    made = make_samples.run_gene(output="gene.vtkhdf", resume=True).total("Made")
    assert np.all(np.diff(made) >= 0) and np.diff(made).max() < 12 and made[-1] > 300
