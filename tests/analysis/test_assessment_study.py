"""The Sandia and Los Alamos case study, against its printed and independently recomputed values."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import jaxrel as rel

STUDY = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "assessment.py"))


pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def labelled():
    return STUDY["assess"]()


@pytest.fixture(scope="module")
def results(labelled):
    return list(labelled.values())


def test_the_script_shows_these_results(labelled, monkeypatch, tmp_path, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(STUDY["main"].__globals__, "assess", lambda: labelled)
    STUDY["main"]()
    pyplot.close("all")
    printed = capsys.readouterr().out
    assert all(f"== {label}\n{result}" in printed for label, result in labelled.items())
    assert not re.search(r"\bnan\b", printed) and len(list(tmp_path.glob("*.png"))) == 3


def test_classical_intervals(results):
    first, second = results[0], results[2]
    assert (first.lower, first.upper) == pytest.approx((0.9855, 0.9975), abs=3e-4)
    assert (second.lower, second.upper) == pytest.approx((0.9785, 0.9963), abs=3e-4)
    assert (first.estimate, second.estimate) == pytest.approx((0.9911, 0.9847), abs=1e-4)
    # The means are recomputed from the printed, rounded inputs. J4E's own mean is 1.5 d.
    assert (first.mean, second.mean) == pytest.approx((0.98887, 0.98887 * 0.99022), abs=2e-5)
    assert (first.variance, second.variance) == pytest.approx((1.6064e-5, 4.4335e-5), rel=0.01)
    assert (first.zero_failure_bias, first.bias) == pytest.approx((-0.0023, -0.0022), abs=1e-4)
    assert first.equivalent_trials == pytest.approx(684, rel=0.01)


def test_classical_shares_and_the_poor_expansion(results):
    first = results[0]
    jk20 = first.shares["output"] + first.shares["dead unit"]
    assert (first.shares["E4"], jk20, first.shares["E3"]) == pytest.approx(
        (0.56, 0.25, 0.18), abs=0.01
    )
    assert results[2].shares["J4E"] == pytest.approx(0.64, abs=0.01)
    assert first.mean + first.omitted_bias == pytest.approx(0.9857, abs=1e-4)
    assert not first.trusted


def test_bayesian_quantiles(results):
    first, second = results[1], results[3]
    assert first.converged and second.converged
    assert (first.lower, first.estimate, first.upper) == pytest.approx(
        (0.9852, 0.9941, 0.9972), abs=1e-3
    )
    printed = [0.9734, 0.9767, 0.9880, 0.9935, 0.9941]
    np.testing.assert_allclose(second.quantile([0.025, 0.05, 0.5, 0.95, 0.975]), printed, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "expected", "last_digit"),
    [
        ("J5", (0.999803, 0.998951, 0.999993), (1e-6, 1e-6, 1e-6)),
        ("J6", (0.999788, 0.999585, 0.999911), (1e-6, 1e-6, 1e-6)),
        ("J7D", (0.999993, 0.99972, 1), (1e-6, 1e-5, 1e-6)),
        ("J7AB", (0.9998, 0.9996, 0.9999), (1e-4, 2e-4, 1e-4)),  # printed for other simulated data
        ("J4A", (0.99843, 0.99247, 0.99992), (1e-5, 1e-5, 1e-5)),
        ("J4", (0.99605, 0.9821, 0.9996), (1e-5, 1e-4, 1e-4)),
        ("J4E", (0.9999993, 0.9925, 1), (1e-7, 1e-4, 1e-7)),
        ("K assembly", (0.99959, 0.99865, 0.99994), (1e-5, 1e-5, 1e-5)),
    ],
)
def test_blocks(results, name, expected, last_digit):
    block, levels = results[3].block(name), [0.5, 0.025, 0.975]
    allowed = np.array(last_digit) + 3 * block.quantile_error(levels)
    np.testing.assert_array_less(np.abs(block.quantile(levels) - expected), allowed)


def test_the_plots_show_the_results(results):
    def new():
        return Figure().subplots()

    ax = rel.plot.intervals({"$a$": results[0], "_b": results[1]}, ax=new())
    assert list(ax.lines[0].get_xdata()) == [results[0].lower, results[0].upper]
    assert ax.lines[0].get_linestyle() == "--"
    assert ax.get_yticklabels()[0].get_text() == r"\$a\$"
    ax = rel.plot.pareto(results[0], max_bars=2, ax=new())
    assert [label.get_text() for label in ax.get_xticklabels()][:2] == ["E4", "output"]
    assert sum(bar.get_height() for bar in ax.patches) == pytest.approx(100)
    curve = results[1].against_age([135, 0])
    assert curve.estimate[0] < curve.estimate[1] == results[1].estimate
    assert list(rel.plot.against_age(curve, ax=new()).lines[0].get_xdata()) == [0, 135]
