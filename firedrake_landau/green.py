"""Fundamental solutions of ΔW = δ as UFL, in free space and with periodic directions.

Where every direction is periodic, ΔW = δ - 1/|Ω| and W has mean zero.
"""

import itertools
import math
from typing import Any

import ufl

from .errors import InputError

# Series are cut where their terms have fallen to about exp(-_DECAY).
_DECAY = 24.0


def fundamental_solution(z: Any, periods: dict[int, float]) -> Any:
    """``periods`` maps periodic axes to their lengths; ``z`` is already the nearest image."""
    dimension = len(z)
    if dimension == 1:
        correction = z[0] ** 2 / (2 * periods[0]) + periods[0] / 12 if periods else 0
        return abs(z[0]) / 2 - correction
    if not periods:
        squared = ufl.dot(z, z)
        return ufl.ln(squared) / (4 * math.pi) if dimension == 2 else -1 / (4 * math.pi * ufl.sqrt(squared))
    if dimension == 2:
        return _planar(z, periods)
    if len(periods) < 3:
        raise InputError(
            "Newtonian in 3D needs no periodic direction or all three. "
            "With walls in the others, use a Field for the Poisson equation."
        )
    return _ewald(z, [periods[axis] for axis in range(3)])


def _planar(z: Any, periods: dict[int, float]) -> Any:
    """Rows of sources along the shorter period, which have a closed form, summed along the other."""
    along = min(periods, key=periods.__getitem__)
    length, width = periods[along], periods.get(1 - along)
    height, sine = abs(z[1 - along]), ufl.sin(math.pi * z[along] / length)

    def row(distance: Any) -> Any:
        # 1 - exp(-2a) is written with tanh(a), which neither overflows nor cancels.
        slope = ufl.tanh(math.pi * distance / length)
        return (2 * slope / (1 + slope)) ** 2 + 4 * ufl.exp(-2 * math.pi * distance / length) * sine**2

    product, mean_profile = row(height), height / (2 * length)
    if width is not None:
        for image in range(1, math.ceil(_DECAY * length / (2 * math.pi * width) + 0.5)):
            product *= row(image * width + height) * row(image * width - height)
        mean_profile -= (height**2 / (2 * width) + width / 12) / length
    return mean_profile + ufl.ln(product) / (4 * math.pi)


def _ewald(z: Any, lengths: list[float]) -> Any:
    volume = math.prod(lengths)
    screening = 3.3 / volume ** (1 / 3)
    reach, top_wavenumber = math.sqrt(_DECAY) / screening, 2 * screening * math.sqrt(_DECAY)
    folded = [abs(z[axis]) for axis in range(3)]
    terms = []
    for image in itertools.product(*(range(-int(reach / length + 0.5), int(reach / length) + 1) for length in lengths)):
        gaps = [length * (n if n >= 0 else -n - 0.5) for n, length in zip(image, lengths)]
        if math.hypot(*gaps) < reach:
            distance = ufl.sqrt(sum((x + n * length) ** 2 for x, n, length in zip(folded, image, lengths)))
            terms.append((ufl.erf(screening * distance) - 1) / (4 * math.pi * distance))
    for modes in itertools.product(*(range(int(top_wavenumber * length / (2 * math.pi)) + 1) for length in lengths)):
        wave = [2 * math.pi * n / length for n, length in zip(modes, lengths)]
        if 0 < (size := math.hypot(*wave)) < top_wavenumber:
            amplitude = 2 ** sum(map(bool, modes)) * math.exp(-((size / screening) ** 2) / 4) / (size**2 * volume)
            terms.append(-amplitude * math.prod(ufl.cos(k * x) for k, x in zip(wave, folded)))
    while len(terms) > 1:  # A balanced sum, since UFL's algorithms recurse.
        terms = [sum(terms[start : start + 2]) for start in range(0, len(terms), 2)]
    return terms[0] + 1 / (4 * screening**2 * volume)
