"""Two tetrahedra that share a face, in each format that we parse ourselves. Their volumes are 1/6 and 1/3."""

import itertools

POINTS = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1), (0, 0, -2)]
CELLS = [(0, 1, 2, 3), (0, 2, 1, 4)]


def rows(template, table, first=0):
    return "".join(template.format(index, *row) + "\n" for index, row in enumerate(table, first))


GMSH = f"""$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
3
3 1 "upper"
3 2 "both µ"
2 1 "floor"
$EndPhysicalNames
$Nodes
5
{rows("{} {} {} {}", POINTS, 11)}$EndNodes
$Elements
4
1 2 2 1 1 11 12 13
2 4 2 1 1 11 12 13 14
3 4 2 2 1 11 12 13 14
4 4 2 2 2 11 13 12 15
$EndElements
"""

ABAQUS = f"""*Heading
** a comment
*Node
{rows("{}, {}., {}., {}.", POINTS[:2], 1)}*NODE, NSET=rest
{rows("{}, {}., {}., {}.", POINTS[2:], 3)}*Element, type=C3D4
7, 1, 2, 3, 4
*Elset, elset=upper
7,
*Element, type=C3D4, elset=lower
8, 1, 3,
2, 5
*Elset, elset=both, generate
7, 8, 1
*Surface, type=ELEMENT, name=floor
upper, S1
"""

DOLFIN = f"""<?xml version="1.0"?>
<dolfin><mesh celltype="tetrahedron" dim="3">
<vertices size="5">{rows('<vertex index="{}" x="{}" y="{}" z="{}"/>', POINTS)}</vertices>
<cells size="2">{rows('<tetrahedron index="{}" v0="{}" v1="{}" v2="{}" v3="{}"/>', CELLS)}</cells>
<domains>
<mesh_value_collection dim="3" size="2"><value cell_index="0" local_entity="0" value="73"/>
<value cell_index="1" local_entity="0" value="5"/></mesh_value_collection>
<mesh_value_collection dim="2" size="1"><value cell_index="1" local_entity="3" value="9"/></mesh_value_collection>
</domains></mesh></dolfin>
"""

STEPS = f"""<?xml version="1.0" encoding="ISO-8859-1"?>
<tetmesh><nodes size="5">{rows('<node idx="{}"><coords>{}e-6, {}e-6, {}e-6</coords></node>', POINTS)}</nodes>
<triangles size="1"><tri idx="0"><nodes>0, 1, 2</nodes></tri></triangles>
<tetrahedrons size="2">{rows('<tet idx="{}"><nodes>{}, {}, {}, {}</nodes></tet>', CELLS)}</tetrahedrons>
<compartments size="1"><comp idx="0"><id>upper</id><tets>0</tets></comp></compartments>
<patches size="1"><patch idx="0"><id>floor</id><tris>0</tris></patch></patches></tetmesh>
"""

COMSOL = f"""# Created by COMSOL Multiphysics.
0 1
1 # number of tags
5 mesh1
1 # number of types
3 obj
0 0 1
4 Mesh # class
4 # version
3 # sdim
5 # number of mesh vertices
0 # lowest mesh vertex index
{rows("{1} {2} {3}", POINTS)}
2 # number of element types
3 tri # type name
3 # number of vertices per element
1 # number of elements
0 1 2
1 # number of geometric entity indices
5
3 tet # type name
4
2
{rows("{1} {2} {3} {4}", CELLS)}2
1
2
0 0 1
9 Selection # class
0 # Version
10 upper half # Label
5 mesh1 # Geometry/mesh tag
3 # Dimension
1 # Number of entities
1
"""

SWC = """# a soma, and a dendrite that forks after a step in radius
1 1 0 0 0 2.0 -1
2 3 3 0 0 1.0 1
3 3 3 0 0 0.5 2
4 3 3 4 0 0.5 3
5 2 3 0 2 0.5 3
"""

TETGEN = {
    ".node": "5 3 0 0\n" + rows("{} {} {} {} # a point", POINTS, 1),
    ".ele": "2 4 1\n1 1 2 3 4 7\n2 1 3 2 5 8\n",
    ".face": "1 1\n1 1 2 3 4\n",
}

# Of second order. Only the corners are read, so any nodes do for the rest.
TETGEN_O2 = TETGEN | {
    ".ele": "2 10 1\n1 1 2 3 4 5 5 5 5 5 5 7\n2 1 3 2 5 4 4 4 4 4 4 8\n",
    ".face": "1 1\n1 1 2 3 5 5 5 4\n",
}

STL = (
    "solid cell\n"
    + "".join(
        "facet normal 0 0 0\nouter loop\n" + "".join(f"vertex {corner}\n" for corner in face) + "endloop\nendfacet\n"
        for face in itertools.combinations(["0 0 0", "1 0 0", "0 1 0", "0 0 1"], 3)
    )
    + "endsolid cell\n"
)
OBJ = "o Cell\nv 0 0 0\nv 1 0 0\nv 0 1 0\nv 0 0 1 0.5\nvn 0 0 1\nf 1/1/1 3//1 2\nf 1 2 -1\nf 1 4 3\nf 2 3 4\n"
OFF = "OFF\n4 4 0\n0 0 0\n1 0 0\n0 1 0\n0 0 1\n3 0 2 1\n3 0 1 3 255 0 0\n3 0 3 2\n3 1 2 3\n"
PLY = (
    "ply\nformat ascii 1.0\nelement vertex 4\nproperty float x\nproperty float y\nproperty float z\nelement face 4\n"
    "property list uchar int vertex_indices\nend_header\n"
    "0 0 0\n1 0 0\n0 1 0\n0 0 1\n3 0 2 1\n3 0 1 3\n3 0 3 2\n3 1 2 3\n"
)
SURFACES = {"cell.stl": STL, "cell.obj": OBJ, "cell.off": OFF, "cell.ply": PLY}
TEXTS = {
    "two.msh": GMSH,
    "two.inp": ABAQUS,
    "dolfin.xml": DOLFIN,
    "steps.xml": STEPS,
    "two.mphtxt": COMSOL,
    "cell.swc": SWC,
}
