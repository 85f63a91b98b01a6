"""One small duct, saved as each tool saves it. The writers are VTK's, meshio's and SciPy's wherever they have one.

The duct is 2 × 1 × 3. Region 1 lies below z = 1 and region 2 above. Face 2 is z = 0, face 3 is z = 3, and the wall is
the rest.
"""

import gzip
from itertools import permutations, product

import h5py
import meshio
import numpy as np
from scipy.io import netcdf_file
from vtkmodules import vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonCore import vtkPoints
from vtkmodules.vtkCommonDataModel import vtkPolyData, vtkUnstructuredGrid

TRIANGLE, TETRAHEDRON, WEDGE, PYRAMID = 5, 10, 13, 14


def duct(scale=1):
    """Points and tetrahedra, numbered at random. Each unit cube is cut into 6 scale³ of them."""
    shape, random = scale * np.array([2, 1, 3]), np.random.default_rng(0)
    numbers = random.permutation(np.prod(shape + 1)).reshape(shape + 1)
    points = np.empty((numbers.size, 3))
    points[numbers] = np.moveaxis(np.indices(shape + 1), 0, -1) / scale
    paths = np.array([np.cumsum([(0, 0, 0), *np.eye(3, dtype=int)[list(axes)]], 0) for axes in permutations(range(3))])
    corners = np.array(list(product(*map(range, shape))))[:, None, None] + paths
    return points, random.permuted(numbers[tuple(np.moveaxis(corners, -1, 0))].reshape(-1, 4), axis=1)


POINTS, CELLS = duct()
REGIONS = 1 + (POINTS[CELLS, 2].mean(axis=1) > 1)


def face_ids(triangles, wall=0):
    """−1 inside the duct."""
    x = POINTS[triangles].mean(axis=-2)
    return np.select([x[..., 2] == 0, x[..., 2] == 3, (x[..., :2] % (2, 1) == 0).any(axis=-1)], [2, 3, wall], -1)


def sides(cells, local=((1, 2, 3), (0, 2, 3), (0, 1, 3), (0, 1, 2))):
    return cells[:, np.array(local)]


FACETS = np.unique(np.sort(sides(CELLS).reshape(-1, 3)), axis=0)
SKIN = FACETS[face_ids(FACETS) >= 0]


def rows(table, template="{}", separator=" "):
    return "".join(template.format(separator.join(map(str, row))) + "\n" for row in table)


def vtk_data(points, cells, arrays=None, is_surface=False, point_arrays=None):
    """`cells` are pairs of a type and a table."""
    data = vtkPolyData() if is_surface else vtkUnstructuredGrid()
    data.SetPoints(vtkPoints())
    data.GetPoints().SetData(numpy_to_vtk(points, deep=True))
    data.Allocate(100)
    for kind, table in cells:
        for nodes in np.asarray(table).tolist():
            data.InsertNextCell(kind, len(nodes), nodes)
    for holder, named in ((data.GetCellData(), arrays), (data.GetPointData(), point_arrays)):
        for name, values in (named or {}).items():
            array = numpy_to_vtk(np.asarray(values), deep=True)
            array.SetName(name)
            holder.AddArray(array)
    return data


def write_vtk(path, data, *settings):
    """`settings` are the names of the writer's methods."""
    writers = {".vtu": vtkIOXML.vtkXMLUnstructuredGridWriter, ".vtp": vtkIOXML.vtkXMLPolyDataWriter}
    writer = writers.get(path.suffix, vtkIOLegacy.vtkDataSetWriter)()
    writer.SetFileName(str(path))
    writer.SetInputData(data)
    for setting in settings:
        getattr(writer, setting)()
    assert writer.Write()
    return path


def vmtk(path, *settings, name="CellEntityIds"):
    ids = np.r_[REGIONS, face_ids(SKIN)].astype(np.int32)
    return write_vtk(path, vtk_data(POINTS, [(TETRAHEDRON, CELLS), (TRIANGLE, SKIN)], {name: ids}), *settings)


def simvascular(folder, has_ids=True):
    (folder / "mesh-surfaces").mkdir(parents=True)
    points, numbers = POINTS.astype(np.float32), {"GlobalNodeID": 1 + np.arange(len(POINTS), dtype=np.int32)}
    arrays = {"ModelRegionID": REGIONS, "GlobalElementID": 1 + np.arange(len(CELLS))}
    write_vtk(folder / "mesh-complete.mesh.vtu", vtk_data(points, [(TETRAHEDRON, CELLS)], arrays, False, numbers))
    ids = face_ids(SKIN)
    faces = {"mesh-surfaces/wall": [0], "mesh-surfaces/inlet": [2], "mesh-surfaces/outlet": [3], "walls_combined": [0]}
    for name, own in (faces | {"mesh-complete.exterior": [0, 2, 3]}).items():
        used, triangles = np.unique(SKIN[np.isin(ids, own)], return_inverse=True)
        arrays = {"ModelFaceID": ids[np.isin(ids, own)]} if has_ids else {}
        face = vtk_data(points[used], [(TRIANGLE, triangles.reshape(-1, 3))], arrays, True, {"GlobalNodeID": used + 1})
        write_vtk(folder / f"{name}.vtp", face)
    return folder


def by_meshio(path, array, wall=0, **options):
    cells, ids = [("tetra", CELLS), ("triangle", SKIN)], {array: [REGIONS, face_ids(SKIN, wall)]}
    meshio.write(path, meshio.Mesh(POINTS, cells, cell_data=ids), **options)
    return path


def _dolfin_marks(dimension, table):
    values = "".join(f'<value cell_index="{c}" local_entity="{e}" value="{v}"/>\n' for c, e, v in table)
    return (
        f'<mesh_value_collection type="uint" dim="{dimension}" size="{len(table)}">\n{values}</mesh_value_collection>'
    )


def dolfin_xml(path, are_marks_apart=False):
    """A mark is on the facet opposite a vertex of a cell."""
    cells = np.sort(CELLS)
    ids = face_ids(sides(cells))
    marks = [
        _dolfin_marks(2, [(cell, side, ids[cell, side]) for cell, side in np.argwhere(ids >= 0)]),
        _dolfin_marks(3, [(cell, 0, region) for cell, region in enumerate(REGIONS)]),
    ]
    text = f'<mesh celltype="tetrahedron" dim="3">\n<vertices size="{len(POINTS)}">\n'
    text += "".join(f'<vertex index="{i}" x="{x}" y="{y}" z="{z}"/>\n' for i, (x, y, z) in enumerate(POINTS))
    text += f'</vertices>\n<cells size="{len(cells)}">\n'
    for i, (a, b, c, d) in enumerate(cells):
        text += f'<tetrahedron index="{i}" v0="{a}" v1="{b}" v2="{c}" v3="{d}"/>\n'
    files = {path: text + f"</cells>\n<domains>{'' if are_marks_apart else ''.join(marks)}</domains></mesh>"}
    if are_marks_apart:
        files |= {path.with_stem(f"{path.stem}_{kind}_region"): m for kind, m in zip(("facet", "physical"), marks)}  # noqa: B905
    for file, body in files.items():
        data = f'<?xml version="1.0"?>\n<dolfin xmlns:dolfin="http://fenicsproject.org">\n{body}\n</dolfin>\n'.encode()
        file.write_bytes(gzip.compress(data, mtime=0) if file.suffix == ".gz" else data)
    return path


def dolfin_hdf5(path):
    """Every facet is listed, and those inside share the wall's 0."""
    with h5py.File(path, "w") as file:
        file["mesh/coordinates"], file["mesh/topology"] = POINTS, np.sort(CELLS)
        file["domains/topology"], file["domains/values"] = np.sort(CELLS), REGIONS.astype(np.uint64)
        ids = np.where((POINTS[FACETS, 2] == 1).all(axis=1), 22, face_ids(FACETS).clip(0))
        file["boundaries/topology"], file["boundaries/values"] = FACETS, ids.astype(np.uint64)
    return path


def xdmf_pair(path, facet_name="duct_boundary.xdmf"):
    meshio.write_points_cells(path, POINTS, [("tetra", CELLS)], cell_data={"name_to_read": [REGIONS]})
    ids = {"name_to_read": [face_ids(SKIN)]}
    meshio.write_points_cells(path.with_name(facet_name), POINTS, [("triangle", SKIN)], cell_data=ids)
    return path


def dolfinx(path):
    def item(values, kind="Int"):
        dimensions, table = " ".join(map(str, values.shape)), values.reshape(len(values), -1)
        return f'<DataItem Dimensions="{dimensions}" NumberType="{kind}" Format="XML">\n{rows(table)}</DataItem>'

    def tags(name, kind, cells, values):
        return f"""<Grid Name="{name}" GridType="Uniform"><xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>
        <Topology TopologyType="{kind}">{item(cells)}</Topology>
        <Attribute Name="{name}" AttributeType="Scalar" Center="Cell">{item(values)}</Attribute></Grid>"""

    path.write_text(f"""<?xml version="1.0"?><!DOCTYPE Xdmf SYSTEM "Xdmf.dtd" []>
        <Xdmf Version="3.0" xmlns:xi="https://www.w3.org/2001/XInclude"><Domain><Grid Name="mesh" GridType="Uniform">
        <Topology TopologyType="tetrahedron">{item(CELLS)}</Topology>
        <Geometry GeometryType="XYZ">{item(POINTS, "Float")}</Geometry></Grid>
        {tags("Facet tags", "triangle", SKIN, face_ids(SKIN))}{tags("Cell tags", "tetrahedron", CELLS, REGIONS)}
        </Domain></Xdmf>""")
    return path


def abaqus(path):
    """The inlet is a set of nodes, and the other faces are surfaces. An instance moves the part into place."""
    labels, ids = 10 + 3 * np.arange(len(CELLS)), face_ids(sides(CELLS, [(0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)]))
    turned_back = POINTS[:, [1, 0, 2]] * (1, -1, 1) - (0, 0, 7)
    text = "*Heading\n** A comment, with *stars\n*Part, name=Duct\n*Node\n"
    text += rows([(i + 1, *x) for i, x in enumerate(turned_back)], separator=", ")
    text += "*Element, type=C3D4\n" + rows(np.column_stack([labels, CELLS + 1]), separator=", ")
    text += "".join(f"*Elset, elset={n}\n{rows(labels[r == REGIONS, None])}" for r, n in ((1, "Low"), (2, "High")))
    text += "*End Part\n*Assembly, name=A\n*Instance, name=Duct-1, part=Duct\n0, 0, 7\n0, 0, 0, 0, 0, 1, 90\n"
    text += "*End Instance\n*Nset, nset=inlet, instance=Duct-1\n" + rows(1 + np.argwhere(POINTS[:, 2] == 0))
    for name, face in (("wall", 0), ("outlet", 3)):
        text += f"*Surface, type=ELEMENT, name={name}\n"
        text += "".join(f"Duct-1.{labels[cell]}, S{side + 1}\n" for cell, side in np.argwhere(ids == face))
    path.write_text(text + "*End Assembly\n")
    return path


def exodus(path, is_hdf5=False):
    cells = CELLS[np.argsort(REGIONS, kind="stable")]
    ids = face_ids(sides(cells, [(0, 1, 3), (1, 2, 3), (0, 3, 2), (0, 2, 1)]))
    variables = {f"coord{axis}": values for axis, values in zip("xyz", POINTS.T, strict=True)}
    variables |= {"eb_prop1": [1, 2], "ss_prop1": [0, 2, 3]}
    variables["ss_names"] = np.array(["wall", "inlet", "outlet"], "S33").view("S1").reshape(3, 33)
    variables |= {f"connect{region}": CELLS[region == REGIONS] + 1 for region in (1, 2)}
    for number, face in enumerate((0, 2, 3), start=1):
        variables[f"elem_ss{number}"], variables[f"side_ss{number}"] = 1 + np.argwhere(ids == face).T
    with h5py.File(path, "w") if is_hdf5 else netcdf_file(path, "w", version=2) as file:
        for name, values in variables.items():
            values = np.asarray(values, dtype=np.int32 if np.asarray(values).dtype.kind == "i" else None)
            if is_hdf5:
                file.create_dataset(name, data=values).attrs["elem_type"] = np.bytes_("TETRA4")
                continue
            axes = [f"{name}_{axis}" for axis in range(values.ndim)]
            for axis, length in zip(axes, values.shape, strict=True):
                file.createDimension(axis, length)
            variable = file.createVariable(name, values.dtype, axes)
            variable[:], variable.elem_type = values, "TETRA4"
    return path


BY_ID, BY_NAME = ((1, 2), (0, 2, 3)), ((1, 2), ("wall", "inlet", "outlet"))
SAMPLES = {
    "vmtk.vtu": (vmtk, BY_ID),
    "raw.vtu": (lambda path: vmtk(path, "EncodeAppendedDataOff", "SetCompressorTypeToNone"), BY_ID),
    "lz4.vtu": (lambda path: vmtk(path, "SetCompressorTypeToLZ4", "SetHeaderTypeToUInt64"), BY_ID),
    "lzma.vtu": (lambda path: vmtk(path, "SetCompressorTypeToLZMA", "SetDataModeToBinary"), BY_ID),
    "text.vtu": (lambda path: vmtk(path, "SetDataModeToAscii", name="my regions"), BY_ID),
    "text.vtk": (vmtk, BY_ID),
    "binary.vtk": (lambda path: vmtk(path, "SetFileTypeToBinary"), BY_ID),
    "mesh-complete": (simvascular, BY_NAME),
    "with-ids": (simvascular, BY_ID),
    "without-ids": (lambda path: simvascular(path, has_ids=False), BY_NAME),
    "duct.xml": (dolfin_xml, BY_ID),
    "duct.xml.gz": (dolfin_xml, BY_ID),
    "converted.xml": (lambda path: dolfin_xml(path, are_marks_apart=True), BY_ID),
    "dolfin.h5": (dolfin_hdf5, BY_ID),
    "duct_domain.xdmf": (xdmf_pair, BY_ID),
    "dolfinx.xdmf": (dolfinx, BY_ID),
    "mixed.xdmf": (lambda path: by_meshio(path, "tags", data_format="XML"), BY_ID),
    "binary.xdmf": (lambda path: by_meshio(path, "tags", data_format="Binary"), BY_ID),
    "duct.mesh": (lambda path: by_meshio(path, "medit:ref"), BY_ID),
    "duct.meshb": (lambda path: by_meshio(path, "medit:ref"), BY_ID),
    "duct.vol": (lambda path: by_meshio(path, "netgen:index", wall=1), ((1, 2), (1, 2, 3))),
    "duct.vol.gz": (lambda path: by_meshio(path, "netgen:index", wall=1), ((1, 2), (1, 2, 3))),
    "duct.inp": (abaqus, (("Low", "High"), BY_NAME[1])),
    "classic.exo": (exodus, BY_NAME),
    "hdf5.e": (lambda path: exodus(path, is_hdf5=True), BY_ID),
}
"""By file name: its writer, and what the regions and then the wall, inlet and outlet are called."""
