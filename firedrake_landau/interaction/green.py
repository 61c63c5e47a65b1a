"""Fundamental solutions of ΔW = δ as UFL, in free space and with periodic directions.

Where every direction is periodic, ΔW = δ - 1/|Ω| and W has mean zero.
"""

import itertools
import math

import ufl
from ufl.core.expr import Expr

Periods = dict[int, float]  # The length of each periodic axis.

_DECAY = 24.0  # Series are cut where their terms have fallen to about exp(−_DECAY) = 4e-11.
_IMAGES = 10  # On each side of a line of sources: far enough out for two Euler-Maclaurin corrections to suffice.
_SCREENING = 3.3  # Ewald's α times the mean period. It trades the number of images against that of Fourier modes.
_ERF_IS_ONE = 5.9  # Beyond this argument 1 − erf is only round-off.


def fundamental_solution(z: Expr, periods: Periods) -> Expr:
    """W(z), where z is already the nearest image. On a circle of length L, W = |z|/2 − z²/2L − L/12."""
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


def _planar(z: Expr, periods: Periods) -> Expr:
    """Rows of sources along the shorter period L, which have a closed form, summed along the other.

    A row gives h/2L + log((1 − q)² + 4q sin²(πx/L))/4π at the height h above it, with q = exp(−2πh/L).
    """
    along = min(periods, key=periods.__getitem__)
    length, width = periods[along], periods.get(1 - along)
    height, sine = abs(z[1 - along]), ufl.sin(math.pi * z[along] / length)

    def row(distance: Expr) -> Expr:
        # 1 - exp(-2a) is written with tanh(a), which neither overflows nor cancels.
        tanh = ufl.tanh(math.pi * distance / length)
        return (2 * tanh / (1 + tanh)) ** 2 + 4 * ufl.exp(-2 * math.pi * distance / length) * sine**2

    product, mean_profile = row(height), height / (2 * length)
    if width is not None:
        for image in range(1, math.ceil(_DECAY * length / (2 * math.pi * width) + 0.5)):
            product *= row(image * width + height) * row(image * width - height)
        mean_profile -= (height**2 / (2 * width) + width / 12) / length
    return mean_profile + ufl.ln(product) / (4 * math.pi)


def _line_of_sources(z: Expr, periods: Periods) -> Expr:
    """−Σₙ 1/(4π|z + nL|), less its infinite constant: the nearest images, and the rest by Euler-Maclaurin."""
    ((along, length),) = periods.items()
    across = sum(z[axis] ** 2 for axis in range(3) if axis != along)
    total = sum(1 / ufl.sqrt((z[along] + image * length) ** 2 + across) for image in range(-_IMAGES, _IMAGES + 1))
    for end in ((_IMAGES + 0.5) * length + z[along], (_IMAGES + 0.5) * length - z[along]):
        distance = ufl.sqrt(end**2 + across)
        cosine, ratio = end / distance, length / distance
        corrections = cosine * ratio**2 / 24 + 7 * ratio**4 * (9 * cosine - 15 * cosine**3) / 5760
        total -= (ufl.ln(end + distance) + corrections) / length
    return -total / (4 * math.pi)


def _ewald(z: Expr, periods: Periods) -> Expr:
    """Ewald summation, for two or three periodic directions.

    With three, W = −Σₙ erfc(α|z + nL|)/(4π|z + nL|) − Σₖ exp(−k²/4α²) cos(k·z)/(k²|Ω|) + 1/(4α²|Ω|), over k ≠ 0.
    With two, each Fourier mode has a profile across the plane instead.
    """
    measure = math.prod(periods.values())
    screening = _SCREENING / measure ** (1 / len(periods))
    reach, top_wavenumber = math.sqrt(_DECAY) / screening, 2 * screening * math.sqrt(_DECAY)
    folded, lengths = [abs(z[axis]) for axis in periods], list(periods.values())
    height = sum(abs(z[axis]) for axis in range(3) if axis not in periods)

    def amplitude(wavenumber: float) -> Expr:
        damping = wavenumber / (2 * screening)
        if len(periods) == 3:
            return math.exp(-(damping**2)) / wavenumber**2
        # Beyond this height the growing term has vanished, though its round-off has not.
        capped = ufl.min_value(height, (_ERF_IS_ONE - damping) / screening)
        growing = ufl.exp(wavenumber * capped) * (1 - ufl.erf(damping + screening * capped))
        decaying = ufl.exp(-wavenumber * height) * (1 - ufl.erf(damping - screening * height))
        return (growing + decaying) / (4 * wavenumber)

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
    mean_profile = scaled * ufl.erf(scaled) + ufl.exp(-(scaled**2)) / math.sqrt(math.pi)
    return terms[0] + mean_profile / (2 * screening * measure)
