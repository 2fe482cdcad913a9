"""The schedule of overlapping slices, on a course whose states are the stories of how they were made."""

import random

import pytest

from rdmepar.methods.parareal.overlap.account import _Machine
from rdmepar.methods.parareal.overlap.scheduler import Scheduler, SlicedProblem
from rdmepar.workers.base import Task

SLICES = 24


class Stories(SlicedProblem):
    def __init__(self, seed):
        self.seed, self.anchor, self.end, self.made, self.repeated = seed, "", "", {}, 0
        self.seconds = random.Random(seed)

    def task(self, part, story):
        self.made[part] = story
        return Task(part, None, (self.seconds.uniform(0.1, 3),))

    def guess(self, n):
        return f"({self.anchor})g{n}"

    def head(self, part, guess):
        return self.task(part, guess + "h")

    def body(self, part, head):
        return self.task(part, f"{head or self.end}b{part.slice}")

    def repeat(self, part, before):
        self.repeated += 1
        return self.body(part, before)

    def would_refuse(self, n, before, head):
        return random.Random(f"{self.seed} {before} {head}").random() < 0.3

    def passes(self, n, head):
        return not self.would_refuse(n, self.end, head)

    def has_lost_hope(self):
        return False

    def renews_guesses(self, n):
        renews = random.Random(f"{self.seed} {self.end}").random() < 0.2
        self.anchor = self.end if renews else self.anchor
        return renews

    def accept(self, n, body):
        self.end = body


class Tellers(_Machine):
    def __init__(self, size, course):
        super().__init__(size)
        self.course = course

    def collect(self, wait):
        return [(part, self.course.made[part]) for part, _ in super().collect(wait)]


def in_turn(seed):
    course = Stories(seed)
    course.end = "b0"
    for n in range(1, SLICES):
        head = course.guess(n) + "h"
        if not course.passes(n, head):
            course.renews_guesses(n)
            head = course.end
        course.end = f"{head}b{n}"
    return course.end


@pytest.mark.parametrize("workers", [1, 2, 5, 64])
def test_any_schedule_gives_the_path_of_taking_slices_in_turn(workers):
    repeated = 0
    for seed in range(100):
        course = Stories(seed)
        Scheduler(course, SLICES).run(Tellers(workers, course))
        assert course.end == in_turn(seed)
        repeated += course.repeated
    assert (repeated > 0) == (workers > 1)
