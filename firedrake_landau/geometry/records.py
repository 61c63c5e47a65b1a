"""What either construction of the weights hands over. The layouts match the structs in voronoi.c."""

import numpy as np

# Cells are global numbers. ``offset`` runs from the tail's centroid to the head's.
INTERFACE = np.dtype([("tail", "i8"), ("head", "i8"), ("offset", "f8", 3), ("area", "f8")])

# A part of the exterior facet ``facet`` of the local cell ``host``, nearest to the centroid of ``cell``.
# ``arm`` runs from that centroid to the face's centre.
BOUNDARY_FACE = np.dtype(
    [
        ("cell", "i8"),
        ("host", "i8"),
        ("facet", "i8"),
        ("area", "f8"),
        ("centre", "f8", 3),
        ("arm", "f8", 3),
        ("normal", "f8", 3),
    ]
)
