"""Sweeps give the same answers on several devices and across processes."""

import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.scaling import free_port

ROOT = Path(__file__).parent.parent


@pytest.mark.slow
@pytest.mark.parametrize(
    ("processes", "names"),
    [
        # Between them: priors by outcomes, times, plans, draws and Sobol points.
        (
            1,
            [
                "preposterior_bounds",
                "survival",
                "best_plan",
                "posterior",
                "reliability_distribution",
            ],
        ),
        (2, ["survival", "best_plan", "preposterior", "Hierarchy.reliability"]),
    ],
    ids=["four devices", "two processes"],
)
def test_a_mesh_gives_the_single_device_answers(processes, names):
    command = [sys.executable, "-m", "tests.device_worker"]
    shared = [str(processes), str(free_port()), *names]
    workers = [
        subprocess.Popen([*command, str(i), *shared], cwd=ROOT, stdout=subprocess.PIPE, text=True)
        for i in range(processes)
    ]
    try:
        printed = [worker.communicate(timeout=400)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    assert [worker.returncode for worker in workers] == [0] * processes
    assert all(text.count(f"agrees on {4 // processes}") == len(names) for text in printed)
