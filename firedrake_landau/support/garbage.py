"""Freeing PETSc objects in parallel, which petsc4py does only at a collective call."""

from contextlib import ExitStack

from firedrake.petsc import PETSc
from mpi4py import MPI

from .parallel import Comm

_ANCHOR = MPI.Comm.Create_keyval()


class Temporaries(ExitStack):
    """A block that destroys, at its end, the PETSc objects that it was called with."""

    def __call__(self, temporary: PETSc.Object) -> PETSc.Object:
        self.callback(temporary.destroy)
        return temporary


def collect_garbage(comm: Comm) -> None:
    """Free what every rank has dropped, and keep one empty vector for as long as the communicator lives.

    Python's collector drops a mesh on some ranks before others. Without the vector, a rank that is left with
    no PETSc object frees PETSc's own communicator and skips the last collective call, and the others hang at exit.
    """
    if comm.size > 1 and comm.Get_attr(_ANCHOR) is None:
        comm.Set_attr(_ANCHOR, PETSc.Vec().create(comm))
    PETSc.garbage_cleanup(comm)
