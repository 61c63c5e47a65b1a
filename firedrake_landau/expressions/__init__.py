"""Evaluating users' UFL expressions at arbitrary points and as cell averages."""

from .averages import cell_average
from .live import Live, Memo, Watch, averaged, sampled, terminals_of
from .program import Program, as_expression
from .sites import Sites

__all__ = [
    "Live",
    "Memo",
    "Program",
    "Sites",
    "Watch",
    "as_expression",
    "averaged",
    "cell_average",
    "sampled",
    "terminals_of",
]
