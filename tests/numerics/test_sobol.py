import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxrel as rel
from jaxrel.numerics.random.sobol import (
    Sobol,
    direction_numbers,
    normal_quantile,
    with_index_coordinate,
)
from jaxrel.numerics.special.gamma_quantile import log_gamma_ratio

KEY = jax.random.key(0)


def fills_every_box_once(u, v, bits):
    boxes = (np.floor(u * 2**i) * 2**bits + np.floor(v * 2 ** (bits - i)) for i in range(bits + 1))
    return all(len(np.unique(box)) == 2**bits for box in boxes)


def test_scrambling_keeps_the_boxes_of_scipys_points():
    ours = np.asarray(rel.sobol(KEY, 256, 12))
    theirs = stats.qmc.Sobol(12, scramble=False).random(256)
    assert ours.min() > 0 and ours.max() < 1
    assert fills_every_box_once(ours[:, 0], ours[:, 1], 8)
    for pair in ([2, 3], [4, 11], [7, 9]):
        counts = (
            np.unique((u[:, pair] * 16).astype(int), axis=0, return_counts=True)[1]
            for u in (ours, theirs)
        )
        np.testing.assert_array_equal(*map(np.sort, counts))


def test_points_are_uniform_and_beat_random_ones_under_jit_and_vmap():
    u = np.asarray(jax.jit(jax.vmap(lambda k: rel.sobol(k, 256, 3)))(jax.random.split(KEY, 2000)))
    assert stats.kstest(u[:, 5, 1], "uniform").pvalue > 0.001
    assert abs(np.corrcoef(u[:, 0, 0], u[:, 0, 2])[0, 1]) < 0.08
    values = np.exp(u.sum(axis=2))
    error = values.mean(axis=1) - (np.e - 1) ** 3
    assert abs(error.mean()) < 4 * error.std() / np.sqrt(2000)
    assert error.std() < values.std() / 16 / 10


def test_the_index_coordinate_pairs_perfectly_with_every_other():
    directions = with_index_coordinate(direction_numbers(12, 256), 64)
    u = np.asarray(jax.jit(lambda d: Sobol.scrambled(KEY, d).uniform(np.arange(64)))(directions))
    assert all(fills_every_box_once(row, u[-1], 6) for row in u[:-1])


def test_normal_quantile():
    u = np.geomspace(2.0**-33, 0.5, 500)
    u = np.concatenate([u, 1 - u])
    np.testing.assert_allclose(jax.jit(normal_quantile)(u), special.ndtri(u), rtol=0, atol=1e-8)


@pytest.mark.parametrize("shape", [0.05, 0.5, 1.0, 7.0, 1e3, 1e6])
def test_gamma_quantile(shape):
    z = np.linspace(-5.0, 5.0, 201)
    gamma = shape * np.exp(np.asarray(jax.jit(log_gamma_ratio)(shape, z)))
    np.testing.assert_allclose(special.gammainc(shape, gamma), special.ndtr(z), rtol=0, atol=2e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((0, 8, 2), "key must be"), ((KEY, 0, 2), "at least 1"), ((KEY, 8, 30_000), "at most 21201")],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        rel.sobol(*arguments)


def test_direction_numbers_from_the_table_are_those_of_the_engine():
    from jaxrel.numerics.random.sobol import _from_engine, _from_table

    for size in (1, 1), (5, 22), (3000, 16):
        np.testing.assert_array_equal(_from_table(*size), _from_engine(*size))
