"""What Windows, macOS and batch queues do, as far as it can be staged on Linux."""

import errno
import os
import time
import types
from pathlib import Path

import psutil
import pytest

import rdmepar as rp
from rdmepar import files, limits, machine, threads
from rdmepar.run import stopwatch
from tests.support import assert_same, binding

GB = 2**30


@pytest.mark.parametrize(
    ("memberships", "tree"),
    [
        (
            "0::/slurm/job_7/step_0/task_0",
            {
                "slurm/job_7/cpu.max": "250000 100000",
                "slurm/job_7/memory.max": GB,
                "slurm/job_7/step_0/task_0/cpu.max": "max 100000",
                "slurm/job_7/step_0/task_0/memory.max": "max",
                "slurm/job_8/memory.max": 1,
            },
        ),
        (
            "5:memory:/slurm/job_7/step_0\n3:cpu,cpuacct:/slurm/job_7\n1:name=systemd:/a:b\n0::/",
            {
                "cpu/cpu.cfs_quota_us": -1,
                "cpu/cpu.cfs_period_us": 100000,
                "cpu/slurm/job_7/cpu.cfs_quota_us": 300000,
                "cpu/slurm/job_7/cpu.cfs_period_us": 100000,
                "memory/slurm/job_7/memory.limit_in_bytes": GB,
                "memory/memory.limit_in_bytes": 2**63 - 4096,
            },
        ),
        ("0::/docker/not/mounted/here", {"cpu.max": "300000 100000", "memory.max": GB}),
    ],
    ids=["version 2", "version 1", "a container"],
)
def test_limits_of_a_cgroup(memberships, tree, monkeypatch):
    monkeypatch.setattr(machine, "_MEMBERSHIPS", Path("memberships"))
    monkeypatch.setattr(machine, "_CGROUPS", Path())
    monkeypatch.setattr(machine, "available_bytes", machine.available_bytes.__wrapped__)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.delenv("SLURM_CPUS_PER_TASK", raising=False)
    assert machine.available_cores() == 64 and machine.available_bytes() == psutil.virtual_memory().total
    for name, content in {"memberships": memberships, **tree}.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(f"{content}\n")
    assert machine.available_cores() == 3 and limits.memory_bytes() == GB / 2


@pytest.fixture
def as_on_windows(monkeypatch):
    """A file that is open can be neither replaced nor deleted."""

    def refusing(action):
        def act(*paths, **options):
            if str(paths[-1].resolve()) in [file.path for file in psutil.Process().open_files()]:
                raise PermissionError(errno.EACCES, "Access is denied")
            return action(*paths, **options)

        return act

    monkeypatch.setattr(files, "_PATIENCE", (0, 0))
    monkeypatch.setattr(Path, "replace", refusing(Path.replace))
    monkeypatch.setattr(Path, "unlink", refusing(Path.unlink))


def test_a_result_that_is_being_read_can_be_replaced(as_on_windows):
    model = binding(rp.Mesh.box(1, 3))
    first, second = (rp.simulate(model, [0.1, 0.2], seed) for seed in (1, 2))
    first.save("a.vtkhdf")
    lazy = rp.load_result("a.vtkhdf")
    rp.simulate(model, [0.1, 0.2], 2, output="a.vtkhdf", overwrite=True)
    assert_same(lazy, first)
    assert_same(rp.load_result("a.vtkhdf"), second)
    kept = rp.ensemble(model, [0.1], 2, 1, 1, output="batch")[0]
    rp.ensemble(model, [0.1], 2, 2, 1, output="batch", overwrite=True)
    assert_same(kept, rp.ensemble(model, [0.1], 2, 1, 1)[0])


def test_nothing_is_lost_if_another_program_has_the_file_open(as_on_windows):
    result = rp.simulate(binding(), [0.1], 1)
    with open("a.vtkhdf", "wb"), pytest.raises(rp.SimulationError, match="open in another program") as caught:
        result.save("a.vtkhdf")
    assert_same(rp.load_result(str(caught.value).split()[-1]), result)


def test_a_file_system_without_locks(monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.lockf", refuse)
    rp.simulate(binding(), [0.1], 1, output="a.vtkhdf")
    assert os.listdir() == ["a.vtkhdf"]


def test_short_slices_are_timed_where_a_threads_clock_is_coarse(monkeypatch):
    monkeypatch.setattr(time, "thread_time", lambda: 0.0)
    monkeypatch.setattr(stopwatch, "sys", types.SimpleNamespace(platform="win32"))
    result = rp.simulate(binding(), [0.1], 1, rp.Parareal(3, 1, 0))
    assert 0 < result.convergence.projected_speedup(4) < 4


def test_accelerate_is_limited_and_then_left_as_it_was(monkeypatch):
    settings = [0]
    library = types.SimpleNamespace(BLASGetThreading=lambda: settings[-1], BLASSetThreading=settings.append)
    monkeypatch.setattr(threads, "_accelerate", lambda: library)
    with threads.one_blas_thread():
        assert settings[-1] == 1
    assert settings[-1] == 0
