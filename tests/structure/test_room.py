"""Structures at the limits of memory and stack. A failure could be a crash, so most run apart."""

import copy
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxrel as rel
from jaxrel.structure.diagram.arrays import Diagram

linux = pytest.mark.skipif(sys.platform != "linux", reason="caps the address space")
CAP = "import resource; resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, 2 * 10**9))"
# Groups of the same parts in six shuffles, which no one order of the variables suits.
TANGLE = """
import random
def tangle(count):
    names, groups = [f"c{i}" for i in range(count)], []
    for seed in range(6):
        random.Random(seed).shuffle(names)
        groups += [rel.parallel(*names[i : i + 3]) for i in range(0, count, 3)]
    return rel.series(*groups)
"""


def printed(code, first=""):
    done = subprocess.run(
        [sys.executable, "-c", f"{first}\nimport jaxrel as rel\n{code}"],
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@linux
def test_a_small_tree_in_a_capped_address_space():
    code = """
import os
for extra in "DEFGHIJK":
    pairs = [rel.and_gate(*pair) for pair in ("AB", "BC", "C" + extra)]
    system = rel.System(rel.or_gate(*pairs), node_limit=4_000_000_000)
print(system.failure_probability(dict.fromkeys(system.types, 0.5)), os.getenv("OXIDD_STACK_SIZE"))
"""
    assert printed(code, CAP).split() == ["0.5", "None"]


@linux
@pytest.mark.slow
@pytest.mark.parametrize("block", ["tangle(300)", "rel.k_of_n(30000, *map(str, range(60000)))"])
def test_a_node_limit_beyond_the_memory(block):
    code = f"""{TANGLE}
try:
    rel.System({block}, node_limit=4_000_000_000)
except ValueError as error:
    print(error)
"""
    assert "does not fit in the memory" in printed(code, CAP.replace("2 * 10**9", "10**9"))


def test_a_huge_node_limit_changes_no_answer():
    code = f"""{TANGLE}
from jaxrel.structure.diagram import modules
modules.TRIAL_BUDGETS = ()  # go straight to the whole limit
for limit in (10_000, 4_000_000_000, 10**30):
    system = rel.System(tangle(12), node_limit=limit)
    print(system.failure_probability(dict.fromkeys(system.types, 0.1)))
"""
    assert len(set(printed(code).split())) == 1


@pytest.mark.slow
def test_a_long_chain_in_a_thread_with_a_small_stack():
    code = """
import jax, threading
jax.config.update("jax_enable_x64", True)
def work():
    names = [f"c{i}" for i in range(20_000)]
    system = rel.System(rel.series(*map(rel.parallel, names, names[1:])), {"T": names})
    print(system.reliability({"T": 0.99}), threading.stack_size())
threading.stack_size(2**20)
threading.Thread(target=work).start()
"""
    found, stack = map(float, printed(code).split())
    no_two_in_a_row = np.linalg.matrix_power([[0.99, 0.01], [0.99, 0]], 20_000)[0].sum()
    assert found == pytest.approx(no_two_in_a_row, rel=1e-10) and stack == 2**20


def test_a_deep_system_is_pickled_and_copied():
    block = rel.network([("s", "A"), ("A", "t", rel.not_gate("B"))])
    for level in range(1200):
        block = (rel.series, rel.parallel)[level % 2](block, f"c{level}")
    system = rel.System(block)
    assert pickle.loads(pickle.dumps(system)) == system == copy.deepcopy(system)


def test_the_cut_sets_of_deeply_nested_blocks():
    block, expected = "x", [{"x"}]
    for level in range(300):
        name = f"c{level}"
        block = (rel.series, rel.parallel)[level % 2](block, name)
        expected = [cut | {name} for cut in expected] if level % 2 else [*expected, {name}]
    found = rel.System(block).minimal_cut_sets()
    assert sorted(map(sorted, found)) == sorted(map(sorted, expected))


def test_a_plain_counterexample_to_monotonicity_needs_no_search(monkeypatch):
    monkeypatch.delattr(Diagram, "pairs")
    either = rel.or_gate(rel.and_gate("A", "B"), rel.and_gate(rel.not_gate("A"), "C"))
    assert not rel.System(either).is_monotone


def test_a_rare_counterexample_to_monotonicity_is_still_found():
    names = [f"c{i}" for i in range(60)]
    one_state = rel.and_gate(*names[::2], *map(rel.not_gate, names[1::2]))
    assert not rel.System(rel.or_gate(one_state, rel.and_gate(*names))).is_monotone
