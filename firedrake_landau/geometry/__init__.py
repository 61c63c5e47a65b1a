"""From a Firedrake mesh to a weighted graph. Nothing outside this package knows about cell shapes."""

from .build import graph_of, require_unmoved
from .graph import Boundary, Edges, Graph
