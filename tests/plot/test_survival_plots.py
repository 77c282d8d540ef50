import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxrel as rel
from jaxrel.analysis.survival.bounds import SurvivalBounds
from jaxrel.core.bounds import Interval
from jaxrel.core.enclosure import Enclosure

LOWER, UPPER = np.array([0.2, 0.9, 0.5]), np.array([0.6, 1.0, 0.8])
BAND = SurvivalBounds._unchecked(
    lower=LOWER, upper=UPPER, times=np.array([9.0, 5.0, 7.0]), now=5.0, complement=False
)


@pytest.fixture(autouse=True)
def close():
    yield
    plt.close("all")


def test_bands_are_drawn_in_order_of_time_with_the_proof_dashed():
    proof = Enclosure._unchecked(inner=BAND, outer=Interval(lower=LOWER - 0.1, upper=UPPER))
    ax = rel.plot.bands({"_$odd^$": proof})
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[5, 0.9], [7, 0.5], [9, 0.2]])
    assert [line.get_linestyle() for line in ax.lines] == ["-", "-", "--", "--"]
    ax.figure.canvas.draw()
    assert "odd" in ax.get_legend().get_texts()[0].get_text()


def test_imprecision_on_the_prospective_scale():
    ax = rel.plot.imprecision(BAND, timescale="prospective")
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[0, 0.1], [2, 0.3], [4, 0.4]])


def test_plain_bounds_need_their_abscissae():
    with pytest.raises(ValueError, match="give x"):
        rel.plot.bands(rel.Bounds._unchecked(lower=LOWER, upper=UPPER))
