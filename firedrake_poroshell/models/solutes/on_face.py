"""A cake on one face of a porous wall, and its resistance to the seepage."""

import firedrake as fd

from ..core.data import Expr
from ..core.model import Model
from ..core.terms import Fields
from ..porous.biot_shell import FACES
from ..porous.drainage import Flux
from ..porous.pore_layer import NORMAL_FLUX
from .conditions import Cake
from .in_wall import FACE_DEPTHS, InWall


class OnFace:
    """The matrix holds an earlier resistance, so that it can stay. The rest acts on a guess of the flux, as a load.

    Attributes:
        name: That of the field with the amount per area.
        held: The resistance in the matrix. A solver fills it in, and so for the next four.
        rest: That in the load.
        guess: The normal flux that this acts on.
        resistance: The true one.
        flux: The true normal flux.
        misfit: The pressure by which the terms miss the cake's, and `scale` that across the whole wall.
        densities: Its components give each vertex its area, and the integrals over that of the resistance per amount,
            the share of q c that sticks, the erosion, and the clean wall's resistance.
    """

    def __init__(self, model: Model, name: str, wall: InWall, cake: Cake) -> None:
        pores, face = wall.medium.pores, cake.where
        assert pores is not None
        self.name, self.face, self.cake, self._is_fed = name, face, cake, isinstance(getattr(pores, face), Flux)
        self.held, self.rest, self.resistance = (fd.Function(wall.medium.wall_space) for _ in range(3))
        self.guess, self.flux = (fd.Function(pores.spaces[NORMAL_FLUX]) for _ in range(2))
        self._mode = mode = FACES[face][0]
        v, dx = model.test[NORMAL_FLUX][mode], pores.dx
        model.damping[NORMAL_FLUX, NORMAL_FLUX] += self.held * model.trial[NORMAL_FLUX][mode] * v * dx
        model.loads[NORMAL_FLUX] += -self.rest * self.guess[mode] * v * dx
        self.misfit = ((self.resistance - self.held) * self.flux[mode] - self.rest * self.guess[mode]) ** 2 * dx
        self.scale = ((self.resistance + pores.resistance) * self.flux[mode]) ** 2 * dx
        self.reflection = (wall.skins.get(face) or wall.data[FACE_DEPTHS[face]]).reflection
        densities = fd.as_vector([1, cake.resistance, cake.capture * self.reflection, cake.erosion, pores.resistance])
        self.densities = fd.dot(densities, fd.TestFunction(fd.VectorFunctionSpace(pores.mesh, "CG", 1, dim=5))) * dx

    def unseen_pressures(self, fields: Fields) -> list[Expr]:
        """The drop across it, on a face whose flux is given and that so knows no pressure beyond it."""
        return [self.cake.resistance * fields[self.name] * fields[NORMAL_FLUX][self._mode]] * self._is_fed
