"""Run as a program: read a file with VTK, and store its pieces as plain arrays.

VTK's readers may crash on a damaged file, and only print their errors, so they get a process of their own.
It does not import the package, which would start MPI.
"""

import pickle
import sys
from collections.abc import Iterator
from importlib import import_module

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonDataModel import vtkCompositeDataSet, vtkDataObject, vtkDataSet
from vtkmodules.vtkFiltersCore import vtkAppendFilter

_READERS = {
    "legacy": ("vtkIOLegacy", "vtkDataSetReader"),
    "xml": ("vtkIOXML", "vtkXMLGenericDataObjectReader"),
    "xdmf": ("vtkIOXdmf2", "vtkXdmfReader"),
    "exodus": ("vtkIOExodus", "vtkExodusIIReader"),
    "obj": ("vtkIOGeometry", "vtkOBJReader"),
    "ply": ("vtkIOPLY", "vtkPLYReader"),
}


def _leaves(data: vtkDataObject | None) -> Iterator[vtkDataSet]:
    if isinstance(data, vtkCompositeDataSet):
        walk = data.NewIterator()
        walk.InitTraversal()
        while not walk.IsDoneWithTraversal():
            yield from _leaves(walk.GetCurrentDataObject())
            walk.GoToNextItem()
    elif isinstance(data, vtkDataSet) and data.GetNumberOfCells():
        yield data


def _piece(data: vtkDataSet, tag: tuple[int, str, bool] | None = None) -> tuple[object, ...]:
    """The fields of ``with_vtk.Piece``."""
    converter = vtkAppendFilter()
    converter.SetOutputPointsPrecision(vtkAppendFilter.DOUBLE_PRECISION)
    converter.AddInputData(data)
    converter.Update()
    grid = converter.GetOutput()
    cells, given = grid.GetCells(), grid.GetCellData()
    arrays = (given.GetArray(index) for index in range(given.GetNumberOfArrays()))
    scalars = {a.GetName(): np.array(vtk_to_numpy(a)) for a in arrays if a and a.GetNumberOfComponents() == 1}
    # The array of types has another name and layout in each release of VTK.
    types = np.fromiter(map(grid.GetCellType, range(grid.GetNumberOfCells())), np.int64)
    parts = grid.GetPoints().GetData(), cells.GetOffsetsArray(), cells.GetConnectivityArray()
    points, offsets, nodes = (np.array(vtk_to_numpy(part)) for part in parts)
    return points, types, offsets, nodes, scalars, tag


def main(kind: str, path: str, output: str) -> None:
    module, name = _READERS[kind]
    reader = getattr(import_module(f"vtkmodules.{module}"), name)()
    reader.SetFileName(path)
    if kind == "legacy":
        reader.ReadAllScalarsOn()
        reader.ReadAllFieldsOn()
    elif kind == "ply":
        reader.SetDuplicatePointsForFaceTexture(False)
    elif kind == "exodus":
        reader.UpdateInformation()
        reader.SetSqueezePoints(False)
        reader.ApplyDisplacementsOff()
        for index in range(reader.GetNumberOfObjects(reader.SIDE_SET)):
            reader.SetObjectStatus(reader.SIDE_SET, index, 1)
    reader.Update()
    data = reader.GetOutputDataObject(0)
    if kind == "exodus":
        pieces = []
        for place, group in ((0, reader.ELEM_BLOCK), (4, reader.SIDE_SET)):  # Their places in the reader's output.
            for index in range(reader.GetNumberOfObjects(group)):
                tag = reader.GetObjectId(group, index), reader.GetObjectName(group, index), group == reader.SIDE_SET
                pieces += [_piece(leaf, tag) for leaf in _leaves(data.GetBlock(place).GetBlock(index))]
    else:
        pieces = [_piece(leaf) for leaf in _leaves(data)]
    with open(output, "wb") as file:
        pickle.dump(pieces, file)


if __name__ == "__main__":
    main(*sys.argv[1:])
