"""XDMF as DOLFINx writes it, and in the other spellings that the format allows."""

import numpy as np
import pytest
from rough_meshes import imported, lathe, mesh_case, tube

from fem_crista.errors import InputError
from fem_crista.importing.cleaning.steps import clean
from fem_crista.importing.formats import read_mesh_file

POINTS, FACES = tube(around=8, rings=4)
AREA = 8 * 20 * np.sin(np.pi / 8) * 60


@pytest.fixture
def comm():
    """DOLFINx can be imported only after this."""
    from mpi4py import MPI

    return MPI.COMM_SELF


def read(path):
    return clean(mesh_case(file=str(path)).geometry)


def dolfinx_tube(comm, shape="triangle"):
    import basix.ufl
    import ufl
    from dolfinx.mesh import create_mesh

    cells = FACES if shape == "triangle" else lathe(range(4), 1, 8)[1][:, [0, 1, 3, 2]]
    domain = ufl.Mesh(basix.ufl.element("Lagrange", shape, 1, shape=(3,)))
    return create_mesh(comm, cells=np.ascontiguousarray(cells), x=POINTS, e=domain)


def dolfinx_file(path, mesh, encoding="HDF5"):
    from dolfinx.io import XDMFFile

    file = XDMFFile(mesh.comm, path, "w", encoding=getattr(XDMFFile.Encoding, encoding))
    file.write_mesh(mesh)
    return file


def write_tags(file, mesh, name, dimension, markers):
    from dolfinx.mesh import locate_entities, meshtags

    mesh.topology.create_connectivity(dimension, mesh.topology.dim)
    found = {e: tag for tag, at in markers.items() for e in locate_entities(mesh, dimension, at)}
    tags = meshtags(mesh, dimension, *np.array(sorted(found.items()), dtype=np.int32).T.copy())
    tags.name = name
    file.write_meshtags(tags, mesh.geometry)


@pytest.mark.parametrize("shape", ["triangle", "quadrilateral"])
def test_the_functions_of_dolfinx_are_fields(tmp_path, comm, shape):
    from dolfinx.fem import Function, functionspace

    mesh = dolfinx_tube(comm, shape)
    spaces = {"density": ("P", 1), "band": ("DG", 0), "flow": ("P", 1, (3,))}
    density, band, flow = (Function(functionspace(mesh, s), name=n) for n, s in spaces.items())
    # Taken from the places of the values, since interpolating would compile a form.
    density.x.array[:] = density.function_space.tabulate_dof_coordinates()[:, 2]
    band.x.array[:] = band.function_space.tabulate_dof_coordinates()[:, 2] // 20
    with dolfinx_file(tmp_path / "a.xdmf", mesh) as file:
        for function in density, band, flow:
            file.write_function(function)
        density.x.array[:] = -1
        file.write_function(density, 1.0)
    cleaned = read(tmp_path / "a.xdmf")
    content, flat = cleaned.content, cleaned.mesh
    assert flat.areas.sum() == pytest.approx(AREA)
    assert content.point_fields["density"] == pytest.approx(content.points[:, 2])
    bands = (cleaned.centre + flat.centres)[:, 2] // 20
    assert content.cell_fields["band"][flat.origins] == pytest.approx(bands)
    assert "Read only the first of the 2 times of 'density'." in cleaned.notes
    assert "3 components" in dict(content.skipped)["flow"]
    assert not cleaned.warnings


@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"])
def test_the_tags_of_dolfinx_are_regions_and_name_ends(tmp_path, comm, encoding):
    mesh = dolfinx_tube(comm)
    rings = {5: lambda x: x[2] == 60, 6: lambda x: x[2] == 20}
    with dolfinx_file(tmp_path / "a.xdmf", mesh, encoding) as file:
        write_tags(file, mesh, "cells", 2, {4: lambda x: x[2] < 21})
        write_tags(file, mesh, "facets", 1, rings)
        write_tags(file, mesh, "vertices", 0, rings)
    found = imported(file=str(tmp_path / "a.xdmf"), region_field="cells", size=6)
    surface = found.surface
    heights = surface.points[surface.cells, 2]
    assert surface.regions["4"][heights.max(axis=1) < 19.9] == pytest.approx(1)
    assert not surface.regions["4"][heights.min(axis=1) > 20.1].any()
    ends = {name: surface.points[nodes, 2].mean() for name, nodes in surface.ends.items()}
    assert ends == pytest.approx({"1": 0, "5": 60}, abs=1e-5)
    assert "Left out 'facets = 6': no facet is on the boundary." in found.notes
    assert any(note.startswith("Left out 'vertices'") for note in found.notes)
    assert not found.warnings


def test_a_tag_on_part_of_a_loop_earns_a_warning(tmp_path, comm):
    mesh = dolfinx_tube(comm)
    arcs = {7: lambda x: (x[2] == 0) & (x[0] > -9), 2: lambda x: (x[2] == 60) & (x[0] > 1)}
    with dolfinx_file(tmp_path / "a.xdmf", mesh) as file:
        write_tags(file, mesh, "facets", 1, arcs)
    short, most = imported(file=str(tmp_path / "a.xdmf"), size=6).warnings
    assert "The end 2 is numbered by its height" in short
    assert "The end 7 is a whole loop, though" in most


def test_the_tagged_facets_of_a_volume_mesh_are_its_surface(tmp_path, comm):
    from dolfinx.mesh import create_unit_cube

    mesh = create_unit_cube(comm, 2, 2, 2)
    with dolfinx_file(tmp_path / "a.xdmf", mesh) as file:
        write_tags(file, mesh, "cells", 3, {1: lambda x: x[0] < 2})
        write_tags(file, mesh, "sides", 2, {7: lambda x: x[2] == 1, 8: lambda x: x[0] == 0})
    cleaned = read(tmp_path / "a.xdmf")
    on_top = cleaned.content.cell_fields["sides"][cleaned.mesh.origins] == 7
    assert (cleaned.mesh.areas.sum(), cleaned.mesh.areas[on_top].sum()) == pytest.approx((2, 1))
    assert (cleaned.centre + cleaned.mesh.centres)[on_top, 2] == pytest.approx(1)
    assert "cells" in dict(cleaned.content.skipped)


def item(values, flat=False):
    values = np.asarray(values)
    shape = values.size if flat else " ".join(map(str, values.shape))
    kind = "Float" if values.dtype.kind == "f" else "Int"
    text = " ".join(map(str, values.ravel().tolist()))
    return f'<DataItem Dimensions="{shape}" NumberType="{kind}" Precision="8">{text}</DataItem>'


def grid(topology='TopologyType="Triangle"', cells=FACES, flat=False, more="", points=POINTS):
    return (
        f"<Grid><Topology {topology}>{item(cells, flat)}</Topology>"
        f"<Geometry>{item(points, flat)}</Geometry>{more}</Grid>"
    )


def saved(folder, *grids):
    (folder / "a.xdmf").write_text(f'<Xdmf Version="3.0"><Domain>{"".join(grids)}</Domain></Xdmf>')
    return folder / "a.xdmf"


QUADS = lathe(range(4), 1, 8)[1]
TOPOLOGIES = {
    'TopologyType="Triangle" NumberOfElements="48"': FACES,
    'Type="triangle" BaseOffset="1"': FACES + 1,
    'TopologyType="Quadrilateral"': QUADS,
    'TopologyType="Polygon" NodesPerElement="3"': FACES,
    'TopologyType="Polygon" NumberOfElements="24"': QUADS,
    'TopologyType="Mixed"': np.concatenate(
        [[2, 2, 0, 1], *([3, 4, *q] for q in QUADS[:8]), *([4, *f] for f in FACES[16:])]
    ),
}


@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize("topology", TOPOLOGIES)
def test_every_spelling_of_the_cells_gives_the_surface(tmp_path, topology, flat):
    mesh = read(saved(tmp_path, grid(topology, TOPOLOGIES[topology], flat))).mesh
    assert (len(mesh.faces), mesh.areas.sum()) == pytest.approx((48, AREA))


@pytest.mark.parametrize("flat", [False, True])
def test_each_attribute_is_a_field_or_is_named(tmp_path, flat):
    attributes = {
        'Name="z"': POINTS[:, 2],
        'Name="rank"': np.arange(48)[:, None],
        'Name="flow" AttributeType="Vector"': POINTS,
        'Name="short" Center="Cell"': np.arange(5),
        'Name="time" Center="Grid"': [1],
        'Name="flux" Center="Edge"': np.arange(48),
    }
    more = "".join(f"<Attribute {k}>{item(v, flat)}</Attribute>" for k, v in attributes.items())
    content = read_mesh_file(saved(tmp_path, grid(more=f'{more}<Set Name="chosen"/>')))
    assert {n: v.tolist() for n, v in content.point_fields.items()} == {"z": POINTS[:, 2].tolist()}
    assert {n: v.tolist() for n, v in content.cell_fields.items()} == {"rank": list(range(48))}
    assert set(dict(content.skipped)) == {"flow", "short", "time", "flux", "chosen"}


def test_a_second_surface_earns_a_warning(tmp_path):
    field = f'<Attribute Name="z">{item(POINTS[:, 2])}</Attribute>'
    cleaned = read(saved(tmp_path, grid(), grid(points=POINTS + 100, more=field)))
    assert "Merge Blocks" in cleaned.warnings[0]
    assert "z" in dict(cleaned.content.skipped)


def test_a_missing_data_file_is_named(tmp_path, comm):
    dolfinx_file(tmp_path / "a.xdmf", dolfinx_tube(comm)).close()
    (tmp_path / "a.h5").unlink()
    with pytest.raises(InputError, match=r"a\.xdmf: its data file a\.h5 is missing"):
        read(tmp_path / "a.xdmf")
