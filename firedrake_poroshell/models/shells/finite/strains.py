"""The hybrid element's strains at any deformation, with their first and second derivatives on each cell.

The membrane strain is Green's, interpolated as in `edge_strains`. The bending strain is the lifted change of the second
fundamental form, with the kinks at the edges. The shear strain is convected, so its share in that stays linear.

Indices are those of `edge_strains`. The `values` are indexed by cell, then 0 for membrane or 1 for bending, m and i.
"""

from functools import cached_property

import numpy as np

from ..edge_strains import Frame, inside_rule, inverse_mass, regge_products
from ..hybrid_element import HybridElement
from .edge_frames import EdgeFrames, Edges, dot


class Undeformed:
    """What no deformation changes."""

    def __init__(self, element: HybridElement) -> None:
        space, bending = element.shell.spaces["displacement"], element.shell.reconstructions["bending_rosette"]
        self.rule = rule = inside_rule(element.quadrature_degree)
        self.basis, self.frame, self.edges = rule.basis(space), Frame.of(element.position, rule), Edges(element)
        self.sign, edges = self.edges.sign, self.edges
        self.products = regge_products(bending.space, element.position, element.degree)
        self.curvatures = (self.frame.bends @ (self.sign * self.frame.normal)[..., None])[..., 0]
        self.strain_basis, weights = rule.basis(bending.space).values, rule.weights / self.frame.area
        inverse = inverse_mass(self.strain_basis, weights)
        self.lifting = inverse @ self.strain_basis * weights[:, None]
        rim_weights = (self.sign * edges.rule.weights[:, None] / edges.length**2).swapaxes(1, 2)
        lifted = inverse @ edges.rule.basis(bending.space).values * rim_weights
        count = 3 * len(self.strain_basis)
        self.rim_lifting = (lifted[:, :, None] * (1 - edges.on_edge)).reshape(len(lifted), count, lifted.shape[2])
        shear = bending.make_cell_matrices()["shear_strain"] if element.shears else np.zeros((len(lifted), count, 0))
        self.of_shear = shear.reshape(len(lifted), count, shear.shape[-1])
        self.sizes = 3 * self.basis.values.shape[0], edges.turns.shape[1], shear.shape[-1]


class Deformation:
    """The unknowns of each cell are its displacement, its edge rotation, and any shear strain, one after another.

    Args:
        flipped: Which edges' angles count from flipped frames. By default, those that the displacement flips.
    """

    def __init__(self, undeformed: Undeformed, unknowns: np.ndarray, flipped: np.ndarray | None = None) -> None:
        self._undeformed, self.unknowns = undeformed, unknowns
        displacement, rotation, shear = np.split(unknowns, np.cumsum(undeformed.sizes)[:2], axis=1)
        self._displacement = displacement = _from_first_node(displacement)
        flipped = undeformed.edges.flipped(displacement) if flipped is None else flipped
        self.edges = EdgeFrames(undeformed.edges, displacement, rotation, flipped)
        self.frame = frame = Frame(undeformed.frame.nodes + displacement, undeformed.basis)
        self.normal = undeformed.sign * frame.normal
        self._curvatures = (frame.bends @ self.normal[..., None])[..., 0]
        products, middle = undeformed.products, undeformed.frame.nodes + displacement / 2
        membrane = np.tensordot(displacement @ middle.swapaxes(1, 2), products, ((1, 2), (2, 3)))
        sides = undeformed.rim_lifting @ self.edges.kinks[..., None] + undeformed.of_shear @ shear[..., None]
        bending = undeformed.lifting @ (undeformed.curvatures - self._curvatures) + sides.reshape(membrane.shape)
        self.values = np.stack([membrane, bending], axis=1)

    @cached_property
    def _covariant(self) -> np.ndarray:
        """The basis functions' second covariant derivatives along the edge vectors, by c, q, i and n."""
        basis = self._undeformed.basis
        return np.asarray(
            basis.hessians.transpose(2, 0, 1) - self.frame.christoffels @ basis.gradients.transpose(2, 0, 1)
        )

    @cached_property
    def matrices(self) -> np.ndarray:
        """The derivative of the flattened values."""
        undeformed, (cells, points, _, nodes) = self._undeformed, self._covariant.shape
        count, (moving, turning, _) = undeformed.of_shear.shape[1], undeformed.sizes
        matrices = np.zeros((cells, 2 * count, sum(undeformed.sizes)))
        stretching = undeformed.products.reshape(count * nodes, nodes) @ self.frame.nodes
        matrices[:, :count, :moving] = stretching.reshape(cells, count, moving)
        curving = (self._covariant[..., None] * self.normal[:, :, None, None]).reshape(cells, points, 3 * moving)
        matrices[:, count:, : moving + turning] = undeformed.rim_lifting @ self.edges.gradients
        matrices[:, count:, :moving] -= (undeformed.lifting @ curving).reshape(cells, count, moving)
        matrices[:, count:, moving + turning :] = undeformed.of_shear
        return matrices

    @property
    def slopes(self) -> np.ndarray:
        """The derivative of the values that the material sees. The stresses do their work through the `matrices`."""
        return self.matrices

    def extrapolated(self, unknowns: np.ndarray) -> np.ndarray:
        """The values at other unknowns, to first order."""
        return np.asarray(
            self.values + (self.slopes @ (unknowns - self.unknowns)[..., None]).reshape(self.values.shape)
        )

    def add_stretching(self, matrices: np.ndarray, stresses: np.ndarray) -> None:
        """Add the second derivative of stresses · values, in the membrane strain."""
        stiffening = np.tensordot(stresses[:, 0], self._undeformed.products, 2)
        for x in range(3):
            nodes = slice(x, self._undeformed.sizes[0], 3)
            matrices[:, nodes, nodes] += stiffening

    def add_bending(self, matrices: np.ndarray, stresses: np.ndarray) -> None:
        """The same in the bending strain."""
        undeformed, (cells, points, _, nodes) = self._undeformed, self._covariant.shape
        moving, flat = undeformed.sizes[0], stresses[:, 1].reshape(cells, 1, undeformed.of_shear.shape[1])
        left, right = self.edges.curvature_factors((flat @ undeformed.rim_lifting)[:, 0])
        half = left.swapaxes(1, 2) @ right

        moments, normal = undeformed.lifting.swapaxes(1, 2) @ stresses[:, 1], self.normal[:, :, None]
        slopes = undeformed.basis.gradients.transpose(2, 1, 0) @ self.frame.duals
        pushes = ((moments[:, :, None] @ self._covariant)[:, :, 0, :, None] * normal).reshape(cells, points, moving)
        crossed = pushes.swapaxes(1, 2) @ slopes.reshape(cells, points, moving)
        half[:, :moving, :moving] += crossed.reshape(cells, nodes, 3, nodes, 3).swapaxes(2, 4).reshape(crossed.shape)
        tilts = (slopes.swapaxes(2, 3)[..., None] * normal[:, :, None]).reshape(cells, 3 * points, moving)
        work = np.repeat(dot(moments, self._curvatures), 3, axis=1)
        half[:, :moving, :moving] += (work / 2 * tilts).swapaxes(1, 2) @ tilts
        matrices[:, : half.shape[1], : half.shape[1]] += half + half.swapaxes(1, 2)

    def largest_changes(self, displacement: np.ndarray) -> np.ndarray:
        """The strain and the rotation that a further displacement adds, to first order."""
        slopes = np.tensordot(_from_first_node(displacement), self._undeformed.basis.gradients, (1, 1))
        gradients = slopes.transpose(0, 3, 1, 2) @ self.frame.duals
        tilts = (self.normal[:, :, None] @ gradients)[:, :, 0]
        within = gradients - self.normal[..., None] * tilts[:, :, None]
        strains = ((within + within.swapaxes(2, 3)) ** 2).sum(axis=(2, 3)) / 4
        turns = (gradients**2).sum(axis=(2, 3)) - strains
        return np.sqrt([strains.max(initial=0), turns.max(initial=0)])

    @property
    def needs_flipping(self) -> bool:
        return bool((self._undeformed.edges.flipped(self._displacement) != self.edges.flipped).any())

    def rotation_with(self, displacement: np.ndarray, is_near: bool) -> np.ndarray:
        """The edge rotation that keeps these kinks under another displacement, from the same frames if it is near."""
        edges, displacement = self._undeformed.edges, _from_first_node(displacement)
        rotation = self.unknowns[:, slice(*np.cumsum(self._undeformed.sizes)[:2])]
        flipped = self.edges.flipped if is_near else edges.flipped(displacement)
        frames = EdgeFrames(edges, displacement, rotation, flipped)
        return edges.values_of(frames.angles + self.edges.kink_angles - frames.kink_angles)


class Linearised(Deformation):
    """A shape that stays as it is, with the strains that its tangent gives. Each cell's membrane strain has a share."""

    def __init__(self, shape: Deformation, shares: np.ndarray, unknowns: np.ndarray) -> None:
        vars(self).update(vars(shape), matrices=shape.matrices)
        self._slopes = shape.matrices.copy()
        self._slopes[:, : self._slopes.shape[1] // 2] *= shares[:, None, None]
        self.values, self.unknowns = self.extrapolated(unknowns), unknowns

    @property
    def slopes(self) -> np.ndarray:
        return self._slopes

    def add_stretching(self, matrices: np.ndarray, stresses: np.ndarray) -> None:
        pass

    add_bending = add_stretching

    def largest_changes(self, displacement: np.ndarray) -> np.ndarray:
        strains = self._slopes[:, : self._slopes.shape[1] // 2, : displacement.shape[1]] @ displacement[..., None]
        sizes = (self.frame.tangents**2).sum(axis=3).mean(axis=(1, 2))
        return np.array([(np.abs(strains).max(axis=(1, 2)) / sizes).max(initial=0), 0.0])

    @property
    def needs_flipping(self) -> bool:
        return False


def _from_first_node(displacement: np.ndarray) -> np.ndarray:
    nodal = displacement.reshape(len(displacement), displacement.shape[1] // 3, 3)
    return np.asarray(nodal - nodal[:, :1])
