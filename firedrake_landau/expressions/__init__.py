"""Evaluating users' UFL expressions at arbitrary points and as cell averages."""

from .live import Live, Memo, Watch, checked, sampled
from .program import Program
from .sites import Sites
from .symbolic import as_expression, is_parameter, terminals_of
