"""Which of a model's fluids a user means by part of a boundary."""

from collections.abc import Mapping

from ...geometry.names import Where, found_in, id_of_facets, select
from .descriptions import OUTER, FluidTraction


def fluid_places(tractions: Mapping[str, FluidTraction], where: Where, outer: bool = False) -> dict[str, Where]:
    """The chosen facets of each fluid that has some, by its prefix. The wall between two counts for the inner one."""
    if outer and OUTER not in tractions:
        raise TypeError("The model has no outer fluid.")
    settled = tractions[OUTER * outer].settled(where)
    if outer or OUTER not in tractions or settled is not where:
        return {OUTER * outer: settled}
    second = tractions[OUTER]
    inside, outside = found_in([tractions[""].mesh, second.mesh], where)
    places: dict[str, Where] = {"": inside} if inside else {}
    if outside and second.wetted is not None:
        facets = select(second.mesh, 2, outside) & ~select(second.mesh, 2, [second.wetted, *second.joints])
        if (group := id_of_facets(second.mesh, facets)) is not None:
            places[OUTER] = group
    return places
