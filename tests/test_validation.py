import pytest

from validation import analytic


@pytest.mark.parametrize(
    "problem",
    [pytest.param(p, id=p.__name__, marks=[pytest.mark.slow] * (p is analytic.s6)) for p in analytic.PROBLEMS],
)
def test_problems_with_analytic_answers(problem):
    assert problem() < analytic.PROBLEMS[problem]
