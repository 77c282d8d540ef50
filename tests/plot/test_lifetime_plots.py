import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxrel as rel

RATE = 2 * (10 / special.gamma(1.5)) ** 2


def test_weibull_paper_has_the_median_and_the_middles_of_kaplan_and_meiers_steps():
    data = {"failures": [3, 8], "censored": [5, 9]}
    model = rel.Weibull(2, 10, 2).update(**data)
    ax = rel.plot.weibull(model, [2, 20], ax=Figure().subplots(), **data)
    median = stats.gamma.median(5) * np.array([4, 400]) / (RATE + 9 + 64 + 25 + 81)
    assert_allclose(ax.lines[0].get_ydata(), np.log(median), rtol=1e-6)
    working = np.array([1 + 3 / 4, 3 / 4 + 3 / 8]) / 2
    assert_allclose(ax.lines[1].get_xydata().T, [[3, 8], np.log(-np.log(working))])
    with pytest.raises(ValueError, match="one precise lifetime model"):
        rel.plot.weibull(rel.WeibullSet(2, (9, 11), 2), [1], ax=ax)


def test_each_type_before_and_after_the_service():
    system = rel.System(rel.parallel("a", "b"), {"A": ["a", "b"]})
    models, times = {"A": rel.Weibull(2, 10, 2)}, np.array([1.0, 7.0])
    ax = rel.plot.by_type(system, models, times, 5, {"a": 4}, ax=Figure().subplots())
    assert_allclose(ax.lines[0].get_ydata(), (1 + times**2 / (RATE + 16 + 25)) ** -4)
    assert_allclose(ax.lines[2].get_ydata(), (1 + times**2 / RATE) ** -3)


@pytest.mark.slow
def test_a_shape_without_data_keeps_its_prior():
    result = rel.Weibull(rel.ShapePrior(1, 4), 10, 2).shape_posterior()
    shapes, density = rel.plot.shape(result, ax=Figure().subplots()).lines[0].get_data()
    assert_allclose(density, 1 / shapes / np.log(4), rtol=3e-3)
