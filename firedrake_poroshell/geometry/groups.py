"""Numbered and named groups of a mesh's entities, kept in the DMPlex labels that Firedrake reads."""

import unicodedata
from contextlib import suppress
from dataclasses import dataclass, field

import firedrake as fd
import numpy as np
from firedrake.mg.utils import get_level
from firedrake.petsc import PETSc

from ..internals import mesh_cache, set_facet_ids
from ..mesh_files.contents import FIRST_PRIVATE_ID
from ..parallel import anywhere
from .entities import closure, nothing, of_dimension

WINDOWS_CODE_PAGES = [f"cp{number}" for number in (*range(1250, 1259), 874, 932, 936, 949, 950)]


@dataclass
class Catalogue:
    """What the labels cannot hold about the groups of one dimension. It is the same on every rank.

    Attributes:
        names: The ids that each name stands for. Bytes that are not UTF-8 are kept as surrogate escapes.
        ambiguous: Ids that two groups claim, each with the reason.
        unused_arrays: Cell arrays of the file that might be ids, but were not taken as such.
    """

    names: dict[str, tuple[int, ...]] = field(default_factory=dict)
    ambiguous: dict[int, str] = field(default_factory=dict)
    unused_arrays: list[str] = field(default_factory=list)

    def add(self, name: str, group: int) -> None:
        self.names[name] = (*self.names.get(name, ()), group)

    def find(self, name: str) -> tuple[int, ...] | None:
        """The ids of a name. A file does not say which code page it uses, so the name is tried in each."""
        name = unicodedata.normalize("NFC", name)
        spellings = [name]
        for code_page in WINDOWS_CODE_PAGES:
            with suppress(UnicodeError):
                spellings.append(name.encode(code_page).decode(errors="surrogateescape"))
        known = {unicodedata.normalize("NFC", key): ids for key, ids in self.names.items()}
        return next((known[spelling] for spelling in spellings if spelling in known), None)


def readable(name: str) -> str:
    """A name for messages, taking one that is not UTF-8 as Western European."""
    raw = name.encode(errors="surrogateescape")
    try:
        return raw.decode()
    except UnicodeError:
        return raw.decode("cp1252", errors="replace")


def catalogue(mesh: fd.MeshGeometry, dimension: int) -> Catalogue:
    """The catalogue of one dimension. Meshes that differ only in their coordinates share it."""
    hierarchy, level = get_level(mesh)
    # Refinement hands the labels down, so a refined mesh answers to the names of the coarsest.
    known: Catalogue = mesh_cache(hierarchy[0] if level else mesh, __name__).setdefault(dimension, Catalogue())
    return known


def label_name(mesh_dimension: int, dimension: int) -> str:
    """PETSc's name for the label of cells, of facets, or of the entities one dimension below facets."""
    return ("Cell Sets", "Face Sets", "Edge Sets" if dimension else "Vertex Sets")[mesh_dimension - dimension]


def set_stratum(plex: PETSc.DMPlex, label: str, value: int, points: np.ndarray) -> None:
    plex.createLabel(label)
    indices = PETSc.IS().createGeneral(np.unique(points).astype(PETSc.IntType), comm=PETSc.COMM_SELF)
    plex.getLabel(label).setStratumIS(value, indices)


def stratum(plex: PETSc.DMPlex, label: str, value: int) -> np.ndarray:
    """The set of local points to which a label gives a value."""
    points = np.zeros(plex.getChart()[1], dtype=bool)
    if plex.hasLabel(label) and plex.getStratumSize(label, value):
        points[plex.getStratumIS(label, value).indices] = True
    return points


class Groups:
    """The groups of one dimension. An entity may be in several. Making one is collective.

    Attributes:
        ids: The ids of the groups that have a member on some rank, in ascending order.
    """

    def __init__(self, mesh: fd.MeshGeometry, dimension: int) -> None:
        self.mesh, self.dimension = mesh, dimension
        self.catalogue = catalogue(mesh, dimension)
        self._plex, self._label = mesh.topology_dm, label_name(mesh.topological_dimension, dimension)
        self._eligible = of_dimension(mesh, dimension)
        values = self._plex.getLabelIdIS(self._label).indices.tolist() if self._plex.hasLabel(self._label) else []
        reports = mesh.comm.allgather((values, [value for value in values if self.members(value).any()]))
        self._taken = {value for taken, _ in reports for value in taken}
        self.ids = sorted({value for _, filled in reports for value in filled})

    @property
    def public_ids(self) -> list[int]:
        return [group for group in self.ids if group < FIRST_PRIVATE_ID]

    def members(self, group: int) -> np.ndarray:
        return stratum(self._plex, self._label, group) & self._eligible

    def union(self, ids: list[int]) -> np.ndarray:
        entities = nothing(self.mesh)
        for group in ids:
            entities |= self.members(group)
        return entities

    def names_of(self, group: int) -> list[str]:
        return [name for name, ids in self.catalogue.names.items() if group in ids]

    def add(self, group: int, entities: np.ndarray) -> None:
        """Make a new group. Collective."""
        if self._label == "Face Sets":
            # DirichletBC looks for the label on the facets' edges and vertices too.
            entities = closure(self.mesh, entities, self.dimension)
        set_stratum(self._plex, self._label, group, np.flatnonzero(entities))
        self._taken.add(group)
        self.ids = sorted({*self.ids, group})
        if self._label == "Face Sets":
            self.register_ids()

    def next_public_id(self) -> int:
        return 1 + max([0, *(group for group in self._taken if group < FIRST_PRIVATE_ID)])

    def private_id(self, entities: np.ndarray) -> int:
        """An id for exactly these entities. The same set always gets the same id, so its forms compile once."""
        for group in self.ids:
            if group >= FIRST_PRIVATE_ID and not anywhere(self.mesh.comm, (self.members(group) != entities).any()):
                return group
        group = max([FIRST_PRIVATE_ID - 1, *self._taken]) + 1
        self.add(group, entities)
        return group

    def register_ids(self) -> None:
        """Make the ids valid in `ds`."""
        set_facet_ids(self.mesh, self._taken)
