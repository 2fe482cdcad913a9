import itertools
from contextlib import suppress

import rdmepar as rp
from validation import fuzz


def test_mutated_input_raises_nothing_but_input_errors(quietly):
    for name, (attempt, seeds) in fuzz.targets(with_gmsh=False).items():
        accepted = 0
        for data in itertools.islice(fuzz.inputs(seeds), 150):
            with suppress(rp.InputError):
                attempt(data)
                accepted += 1
        assert 0 < accepted < 150, name
