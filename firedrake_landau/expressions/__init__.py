"""Evaluating users' UFL expressions at arbitrary points and as cell averages."""

from .averages import cell_average
from .live import Live, Memo, Watch, sampled
from .program import Program
from .sites import Sites
from .symbolic import as_expression, is_parameter, terminals_of

__all__ = [
    "Live",
    "Memo",
    "Program",
    "Sites",
    "Watch",
    "as_expression",
    "cell_average",
    "is_parameter",
    "sampled",
    "terminals_of",
]
