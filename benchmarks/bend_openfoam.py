"""The beat of bend_case.py by OpenFOAM's pimpleFoam, on the hexahedra that suit it best."""

import os
import re
import resource
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from bend_case import DENSITY, LENGTH, PERIOD, VISCOSITY, bent, mean_speed, sampled

HEADER = "FoamFile {{ version 2.0; format ascii; class {kind}; object {name}; }}\n"
KINDS = {"U": "volVectorField", "p": "volScalarField", "points": "vectorField"}
FRAMES = 25
"""The velocities that are written, from which the mean is taken."""


def words(numbers):
    return f"({' '.join(map(str, numbers))})"


def blocks(across, along):
    """The straight tube: a core, and three blocks whose cells grow thinner towards the wall."""
    s, half = 0.5**0.5, max(across // 3, 2)
    plan = [(0.45, 0), (0.4, 0.4), (-0.4, 0.4), (-0.45, 0), (1, 0), (s, s), (-s, s), (-1, 0)]
    vertices = " ".join(words([x, y, z]) for z in (0, LENGTH) for x, y in plan)
    quads = {(3, 0, 1, 2): (2 * half, half, 1)}
    quads |= {(i, i + 4, i + 5, i + 1): (across, half * (1 + i % 2), 0.2) for i in range(3)}
    hexes = " ".join(
        f"hex {words([*quad, *np.add(quad, 8)])} ({first} {second} {along}) simpleGrading ({grading} 1 1)"
        for quad, (first, second, grading) in quads.items()
    )
    arcs = " ".join(
        f"arc {4 + i + 8 * k} {5 + i + 8 * k} {words([np.cos(angle), np.sin(angle), k * LENGTH])}"
        for i, angle in enumerate(np.pi * np.array([1, 4, 7]) / 8)
        for k in (0, 1)
    )

    def sides(*edges):
        return " ".join(words([a, b, b + 8, a + 8]) for a, b in edges)

    faces = {
        "inlet": ("patch", " ".join(words(quad[::-1]) for quad in quads)),
        "outlet": ("patch", " ".join(words(np.add(quad, 8)) for quad in quads)),
        "wall": ("wall", sides((4, 5), (5, 6), (6, 7))),
        "mirror": ("symmetryPlane", sides((7, 3), (3, 0), (0, 4))),
    }
    boundary = " ".join(f"{name} {{ type {kind}; faces ({listed}); }}" for name, (kind, listed) in faces.items())
    return f"vertices ({vertices}); blocks ({hexes}); edges ({arcs}); boundary ({boundary});"


def settings(correctors, steps):
    return {
        "system/controlDict": f"""application pimpleFoam; startFrom startTime; startTime 0; stopAt endTime;
            endTime {PERIOD}; deltaT {PERIOD / steps}; writeControl timeStep; writeInterval {steps // FRAMES};
            writeFormat ascii; writePrecision 8;""",
        "system/fvSchemes": """ddtSchemes { default backward; } gradSchemes { default Gauss linear; }
            divSchemes { default Gauss linear; div(phi,U) Gauss LUST grad(U); }
            laplacianSchemes { default Gauss linear corrected; }
            interpolationSchemes { default linear; } snGradSchemes { default corrected; }""",
        "system/fvSolution": f"""solvers {{
            "p.*" {{ solver GAMG; smoother DIC; tolerance 1e-5; relTol 0.05; }}
            "U.*" {{ solver PBiCGStab; preconditioner DILU; tolerance 1e-6; relTol 0.01; }} }}
            PIMPLE {{ nOuterCorrectors {correctors}; nCorrectors 2; nNonOrthogonalCorrectors 0; }}""",
        "constant/transportProperties": f"transportModel Newtonian; nu {VISCOSITY / DENSITY};",
        "constant/turbulenceProperties": "simulationType laminar;",
    }


def fields(profile, steps):
    speeds = " ".join(words([t, mean_speed(t)]) for t in np.linspace(0, PERIOD, steps + 1))
    shape = f"nonuniform List<vector> {len(profile)} {words(words([0, 0, speed]) for speed in profile)}"
    return {
        "0/U": f"""dimensions [0 1 -1 0 0 0 0]; internalField uniform (0 0 0); boundaryField {{
            inlet {{ type scaledFixedValue; scale table ({speeds}); refValue {{ type fixedValue; value {shape}; }} }}
            outlet {{ type zeroGradient; }} wall {{ type noSlip; }} mirror {{ type symmetryPlane; }} }}""",
        "0/p": """dimensions [0 2 -2 0 0 0 0]; internalField uniform 0; boundaryField {
            "inlet|wall" { type zeroGradient; } outlet { type fixedValue; value uniform 0; }
            mirror { type symmetryPlane; } }""",
    }


def listed(path):
    """The first list in one of OpenFOAM's files, with a row for each entry."""
    count, body = re.search(r"\n(\d+)\s*\n\((.*?)\n\)", path.read_text(), re.S).groups()
    return np.array(re.sub(r"\d*\(|\)", " ", body).split(), dtype=float).reshape(int(count), -1)


def write(case, files):
    for name, text in files.items():
        (path := case / name).parent.mkdir(exist_ok=True)
        path.write_text(HEADER.format(kind=KINDS.get(path.name, "dictionary"), name=path.name) + text + "\n")


def seconds_of(program, case):
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    environment = {"WM_PROJECT_DIR": "/usr/share/openfoam", **os.environ}
    subprocess.run([program], cwd=case, env=environment, check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def area_vectors(corners):
    return np.cross(corners[:, 2] - corners[:, 0], corners[:, 3] - corners[:, 1]) / 2


def tawss(across, along, correctors, steps):
    """The samples, as OpenFOAM's gradient at the wall gives them; the cells; and the seconds."""
    with tempfile.TemporaryDirectory() as folder:
        case = Path(folder)
        write(case, settings(correctors, steps) | {"system/blockMeshDict": blocks(across, along)})
        seconds_of("blockMesh", case)
        straight, faces, owner, neighbour = (
            listed(case / "constant/polyMesh" / name) for name in ("points", "faces", "owner", "neighbour")
        )
        faces, owner, neighbour = faces.astype(int), owner.astype(int)[:, 0], neighbour.astype(int)[:, 0]
        points, flat = bent(straight), straight[faces]
        inlet = flat[(flat[..., 2] < 1e-6).all(axis=1)]
        profile, areas = 1 - (inlet.mean(axis=1) ** 2).sum(axis=1), np.abs(area_vectors(inlet)[:, 2])
        write(case, fields(profile * np.pi / 2 / (profile @ areas), steps))
        write(case, {"constant/polyMesh/points": f"{len(points)} {words(map(words, points))}"})
        try:
            seconds = seconds_of("pimpleFoam", case)
        except subprocess.CalledProcessError:
            # It diverges if the steps are too long.
            return np.inf, owner.max() + 1, np.inf
        frames = [listed(path) for path in case.glob("[0-9]*/U") if path.parent.name != "0"]

    middles, centres = points[faces].mean(axis=1), np.zeros((owner.max() + 1, 3))
    np.add.at(centres, np.r_[owner, neighbour], np.vstack([middles, middles[: len(neighbour)]]) / 6)
    wall = (np.linalg.norm(flat[..., :2], axis=2) > 0.99999).all(axis=1)
    normals, cells = area_vectors(points[faces[wall]]), owner[wall]
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    slips = np.linalg.norm(np.cross(np.array(frames)[:, cells], normals), axis=2).mean(axis=0)
    distances = np.abs(((middles[wall] - centres[cells]) * normals).sum(axis=1))
    return sampled(flat[wall].mean(axis=1), VISCOSITY * slips / distances), len(centres), seconds
