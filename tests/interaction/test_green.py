"""The periodic Green's functions against Fourier series, at points where those converge fast."""

import itertools

import numpy as np
import pytest
from scipy import special

from firedrake_landau import kernels
from firedrake_landau.interaction.evaluator import Evaluator


def series(z, lengths):
    """Periodic along the leading axes only."""
    count, distance = len(lengths), np.linalg.norm(z[len(lengths) :])
    waves = 2 * np.pi * np.array([m for m in itertools.product(range(-30, 31), repeat=count) if any(m)]) / lengths
    sizes, phases = np.linalg.norm(waves, axis=1), np.cos(waves @ z[:count])
    if len(z) - count == 2:
        return (np.log(distance) - phases @ special.k0(sizes * distance)) / (2 * np.pi * np.prod(lengths))
    return (distance - phases @ (np.exp(-sizes * distance) / sizes)) / (2 * np.prod(lengths))


def green(z, lengths):
    periods = np.eye(len(lengths), len(z)) * np.array(lengths)[:, None]
    kernel = Evaluator(kernels.Newtonian(), len(z), periods)
    return kernel.strength() * kernel.pairs(z, np.zeros(len(z)))


@pytest.mark.parametrize("height", [0.2, 0.9, 40.0])
@pytest.mark.parametrize(("dimension", "lengths"), [(2, [0.7]), (3, [0.7]), (3, [0.7, 1.1])])
def test_partly_periodic(dimension, lengths, height):
    z = np.array([0.3, -0.45, height])[[0, 2] if dimension == 2 else [0, 1, 2]]
    assert green(z, lengths) == pytest.approx(series(z, lengths), abs=2e-8)


@pytest.mark.parametrize("lengths", [[0.7, 1.1], [0.7, 0.6, 1.1]])
def test_fully_periodic(lengths):
    """It is the sum of partly periodic layers, with a parabola in place of their mean profiles."""
    z, (*sides, width) = np.array([0.3, -0.1, 0.4])[-len(lengths) :], lengths
    layers = [np.append(z[:-1], z[-1] + image * width) for image in range(-5, 6)]
    ripples = sum(series(layer, sides) - abs(layer[-1]) / (2 * np.prod(sides)) for layer in layers)
    mean = (z[-1] / 2 - z[-1] ** 2 / (2 * width) - width / 12) / np.prod(sides)
    assert green(z, lengths) == pytest.approx(ripples + mean, abs=2e-9)
