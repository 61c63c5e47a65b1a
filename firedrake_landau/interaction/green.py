"""Fundamental solutions of ΔW = δ as UFL, in free space and with periodic directions.

Where every direction is periodic, ΔW = δ - 1/|Ω| and W has mean zero.
"""

import itertools
import math
from typing import Any

import ufl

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
    return _line_of_sources(z, periods) if len(periods) == 1 else _ewald(z, periods)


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


def _line_of_sources(z: Any, periods: dict[int, float]) -> Any:
    """The nearest images one by one, and the rest by the Euler-Maclaurin formula."""
    ((along, length),), count = periods.items(), 10
    across = sum(z[axis] ** 2 for axis in range(3) if axis != along)
    total = sum(1 / ufl.sqrt((z[along] + image * length) ** 2 + across) for image in range(-count, count + 1))
    for end in ((count + 0.5) * length + z[along], (count + 0.5) * length - z[along]):
        distance = ufl.sqrt(end**2 + across)
        slope, ratio = end / distance, length / distance
        corrections = slope * ratio**2 / 24 + 7 * ratio**4 * (9 * slope - 15 * slope**3) / 5760
        total -= (ufl.ln(end + distance) + corrections) / length
    return -total / (4 * math.pi)


def _ewald(z: Any, periods: dict[int, float]) -> Any:
    """Screened images plus a Fourier series, for two or three periodic directions."""
    measure = math.prod(periods.values())
    screening = 3.3 / measure ** (1 / len(periods))
    reach, top_wavenumber = math.sqrt(_DECAY) / screening, 2 * screening * math.sqrt(_DECAY)
    folded, lengths = [abs(z[axis]) for axis in periods], list(periods.values())
    height = sum(abs(z[axis]) for axis in range(3) if axis not in periods)

    def amplitude(wavenumber: float) -> Any:
        damping = wavenumber / (2 * screening)
        if len(periods) == 3:
            return math.exp(-(damping**2)) / wavenumber**2
        # Beyond this height the growing term has vanished, though its round-off has not.
        capped = ufl.min_value(height, (5.9 - damping) / screening)
        growing = ufl.exp(wavenumber * capped) * (1 - ufl.erf(damping + screening * capped))
        return (growing + ufl.exp(-wavenumber * height) * (1 - ufl.erf(damping - screening * height))) / (
            4 * wavenumber
        )

    terms = []
    for image in itertools.product(*(range(-int(reach / length + 0.5), int(reach / length) + 1) for length in lengths)):
        if math.hypot(*(length * (n if n >= 0 else -n - 0.5) for n, length in zip(image, lengths))) < reach:
            distance = ufl.sqrt(height**2 + sum((x + n * length) ** 2 for x, n, length in zip(folded, image, lengths)))
            terms.append((ufl.erf(screening * distance) - 1) / (4 * math.pi * distance))
    for modes in itertools.product(*(range(int(top_wavenumber * length / (2 * math.pi)) + 1) for length in lengths)):
        wave = [2 * math.pi * n / length for n, length in zip(modes, lengths)]
        if 0 < (size := math.hypot(*wave)) < top_wavenumber:
            waves = math.prod(ufl.cos(k * x) for k, x in zip(wave, folded))
            terms.append(-(2 ** sum(map(bool, modes))) / measure * amplitude(size) * waves)
    while len(terms) > 1:  # A balanced sum, since UFL's algorithms recurse.
        terms = [sum(terms[start : start + 2]) for start in range(0, len(terms), 2)]
    if len(periods) == 3:
        return terms[0] + 1 / (4 * screening**2 * measure)
    scaled = screening * height
    return terms[0] + (scaled * ufl.erf(scaled) + ufl.exp(-(scaled**2)) / math.sqrt(math.pi)) / (
        2 * screening * measure
    )
