"""A block for results that have no derivative, so that the tape never takes one to be zero."""

from collections.abc import Iterable, Sequence

import firedrake
import numpy as np
from pyadjoint import AdjFloat, Block, OverloadedType, get_working_tape
from pyadjoint.block_variable import BlockVariable

from ..errors import InputError
from ..support import Comm
from .block import has_changed, like


class Opaque(Block):
    """It is made before its inputs are overwritten. In a replay with other inputs, its outputs are NaN."""

    def __init__(self, comm: Comm, inputs: Iterable[object], name: str) -> None:
        super().__init__()
        self._comm, self._message = comm, f"There is no derivative of {name}."
        self._recorded: dict[BlockVariable, object] = {}
        self._results: list[object] = []
        for each in (each for each in inputs if isinstance(each, firedrake.Function)):
            self.add_dependency(each, no_duplicates=True)
            self._recorded[each.block_variable] = each.block_variable.saved_output

    def close(self, outputs: Sequence[OverloadedType]) -> None:
        get_working_tape().add_block(self)
        for output in outputs:
            self.add_output(variable := output.create_block_variable())
            variable.save_output()
        self._results = [output.saved_output for output in self.get_outputs()]

    def recompute(self, markings: bool = False) -> None:
        is_lost = any(has_changed(self._comm, *pair) for pair in self._recorded.items())
        for output, result in zip(self.get_outputs(), self._results):
            if is_lost:
                result = AdjFloat(np.nan) if isinstance(result, float) else like(result, np.nan)
            output.checkpoint = result

    def evaluate_adj(self, markings: bool = False) -> None:
        is_needed = any(output.adj_value is not None for output in self.get_outputs())
        if is_needed and any(each.is_control_dependent or not markings for each in self.get_dependencies()):
            raise InputError(self._message)

    def evaluate_tlm(self, markings: bool = False) -> None:
        if any(each.tlm_value is not None for each in self.get_dependencies()):
            for output, result in zip(self.get_outputs(), self._results):
                output.add_tlm_output(AdjFloat(np.nan) if isinstance(result, float) else like(result, np.nan))

    def evaluate_hessian(self, markings: bool = False) -> None:
        self.evaluate_adj(markings)
