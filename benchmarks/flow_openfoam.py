"""Pulsatile flow in a quarter of a rigid tube, by OpenFOAM's icoFoam, for flow_speed.py."""

import os
import re
import resource
import subprocess
import tempfile
from pathlib import Path

import numpy as np

HEADER = "FoamFile {{ version 2.0; format ascii; class {kind}; object {name}; }}\n"
MIRRORS = "x { type symmetryPlane; } y { type symmetryPlane; }"


def blocks(radius, length, across, along):
    """A square core, and two blocks whose cells grow thinner towards the wall."""
    r, s = radius, 0.5**0.5
    plan = [(0, 0), (0.45 * r, 0), (0.4 * r, 0.4 * r), (0, 0.45 * r), (r, 0), (s * r, s * r), (0, r)]
    vertices = " ".join(f"({x} {y} {z})" for z in (0, length) for x, y in plan)
    quads, half = [(0, 1, 2, 3), (1, 4, 5, 2), (2, 5, 6, 3)], max(across // 3, 2)
    cells = [
        f"({half} {half} {along}) simpleGrading (1 1 1)",
        *[f"({across} {half} {along}) simpleGrading (0.2 1 1)"] * 2,
    ]

    def words(numbers):
        return f"({' '.join(map(str, numbers))})"

    def sides(*edges):
        return " ".join(words([a, b, b + 7, a + 7]) for a, b in edges)

    hexes = " ".join(f"hex {words([*q, *np.add(q, 7)])} {size}" for q, size in zip(quads, cells, strict=True))
    arcs = " ".join(
        f"arc {4 + i + 7 * k} {5 + i + 7 * k} ({r * np.cos(angle)} {r * np.sin(angle)} {k * length})"
        for i, angle in enumerate((np.pi / 8, 3 * np.pi / 8))
        for k in (0, 1)
    )
    faces = {
        "inlet": ("patch", " ".join(words(q[::-1]) for q in quads)),
        "outlet": ("patch", " ".join(words(np.add(q, 7)) for q in quads)),
        "wall": ("wall", sides((4, 5), (5, 6))),
        "y": ("symmetryPlane", sides((0, 1), (1, 4))),
        "x": ("symmetryPlane", sides((6, 3), (3, 0))),
    }
    boundary = " ".join(f"{name} {{ type {kind}; faces ({listed}); }}" for name, (kind, listed) in faces.items())
    return f"vertices ({vertices}); blocks ({hexes}); edges ({arcs}); boundary ({boundary});"


def files(tube, across, along, steps):
    times = np.linspace(0, tube.period, steps + 1)
    drive = " ".join(f"({t} {tube.gradient(t) * tube.length / tube.density})" for t in times)
    return {
        "system/blockMeshDict": blocks(tube.radius, tube.length, across, along),
        "system/controlDict": f"""application icoFoam; startFrom startTime; startTime 0; stopAt endTime;
            endTime {tube.period}; deltaT {tube.period / steps}; writeControl timeStep; writeInterval 1;
            writeFormat ascii;""",
        "system/fvSchemes": """ddtSchemes { default backward; } gradSchemes { default Gauss linear; }
            divSchemes { default Gauss linearUpwind grad(U); }
            laplacianSchemes { default Gauss linear corrected; }
            interpolationSchemes { default linear; } snGradSchemes { default corrected; }""",
        "system/fvSolution": """solvers {
            "p.*" { solver PCG; preconditioner DIC; tolerance 1e-5; relTol 0; }
            U { solver PBiCGStab; preconditioner DILU; tolerance 1e-6; relTol 0; } }
            PISO { nCorrectors 2; nNonOrthogonalCorrectors 0; }""",
        "constant/transportProperties": f"nu {tube.viscosity / tube.density};",
        "0/U": f"""dimensions [0 1 -1 0 0 0 0]; internalField uniform (0 0 0);
            boundaryField {{ "inlet|outlet" {{ type zeroGradient; }} wall {{ type noSlip; }} {MIRRORS} }}""",
        "0/p": f"""dimensions [0 2 -2 0 0 0 0]; internalField uniform 0; boundaryField {{
            inlet {{ type uniformFixedValue; uniformValue table ({drive}); }}
            outlet {{ type fixedValue; value uniform 0; }} wall {{ type zeroGradient; }} {MIRRORS} }}""",
    }


def listed(path):
    """The first list in one of OpenFOAM's files, with a row for each entry."""
    count, body = re.search(r"\n(\d+)\s*\n\((.*?)\n\)", path.read_text(), re.S).groups()
    return np.array(re.sub(r"\d*\(|\)", " ", body).split(), dtype=float).reshape(int(count), -1)


def wall_shear(tube, across, along, steps):
    """The stress at mid-length after each step, as OpenFOAM's wall gradient gives it; the cells; and the seconds."""
    with tempfile.TemporaryDirectory() as folder:
        case, environment = Path(folder), {"WM_PROJECT_DIR": "/usr/share/openfoam", **os.environ}
        for name, text in files(tube, across, along, steps).items():
            (path := case / name).parent.mkdir(exist_ok=True)
            kind = {"0/U": "volVectorField", "0/p": "volScalarField"}.get(name, "dictionary")
            path.write_text(HEADER.format(kind=kind, name=path.name) + text + "\n")

        def run(program):
            before = resource.getrusage(resource.RUSAGE_CHILDREN)
            subprocess.run([program], cwd=case, env=environment, check=True, capture_output=True)
            after = resource.getrusage(resource.RUSAGE_CHILDREN)
            return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime

        run("blockMesh")
        try:
            seconds = run("icoFoam")
        except subprocess.CalledProcessError:
            # It diverges if the steps are too long.
            return np.full(steps, np.inf), 0, np.inf
        points, faces = listed(case / "constant/polyMesh/points"), listed(case / "constant/polyMesh/faces").astype(int)
        owner, neighbour = (listed(case / f"constant/polyMesh/{n}").astype(int)[:, 0] for n in ("owner", "neighbour"))
        middles = points[faces].mean(axis=1)
        on_wall = (np.linalg.norm(points[faces][..., :2], axis=2) > 0.9999 * tube.radius).all(axis=1)
        face = np.where(on_wall, np.linalg.norm(middles - tube.probe, axis=1), np.inf).argmin()
        cell = owner[face]
        centre = middles[np.r_[np.flatnonzero(owner == cell), np.flatnonzero(neighbour == cell)]].mean(axis=0)
        times = sorted((p for p in case.iterdir() if re.fullmatch(r"[\d.e-]+", p.name)), key=lambda p: float(p.name))
        speeds = np.array([listed(path / "U")[cell, 2] for path in times[1:]])
        return tube.viscosity * speeds / np.linalg.norm(middles[face] - centre), owner.max() + 1, seconds
