from unittest import mock

import numpy as np
import pytest

import rdmepar as rp
from rdmepar.solvers.ssa import branchless
from tests.support import assert_same


@pytest.mark.parametrize("reactions", [1, 4, 15, 16, 17, 32, 33, 40])
def test_it_takes_the_path_of_the_plain_direct_method(reactions, quietly):
    random, model, names = np.random.default_rng(reactions), rp.Model(), list("ABCDEFG")
    for name in names:
        model.add_species(name, initial=int(random.choice([0, 1, 2, 300])))
    for r in range(reactions):
        left, right = (random.choice(names, random.integers(3)) for _ in range(2))
        right = right[: len(left) or 2]  # so that nothing grows without bound
        if r == 0 or sorted(left) == sorted(right):
            left, right = [], names[:6]
        model.add_reaction(f"{' + '.join(left) or 0} -> {' + '.join(right) or 0}", random.random())
    times = np.linspace(0, 20, 7)
    with mock.patch.object(branchless, "advance", wraps=branchless.advance) as advance:
        fast = rp.simulate(model, times, 1)
    with mock.patch.object(branchless, "tables", return_value=None):
        assert_same(fast, rp.simulate(model, times, 1))
    assert advance.called and fast.stats["events"] >= reactions
