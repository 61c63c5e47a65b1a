from . import environment  # It is checked before anything else is imported.
from .arrays import EPSILON, TINY, Array, dots, norms, sum_into
from .duals import Dual, Values, as_dual, chain, value_of, where
from .parallel import Comm, anywhere, everywhere, largest, require, smallest, total
from .recording import followed, one_call, one_call_with_data
