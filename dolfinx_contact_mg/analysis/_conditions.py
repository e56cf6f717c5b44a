"""The one place that knows the kinds of constraint: it turns the user's into conditions."""

from collections.abc import Sequence
from typing import Any

from dolfinx.mesh import Mesh

from ..assembly._block_spaces import Spaces
from ..constraints._bounds import Bounds, BoundsCondition
from ..constraints._condition import Condition
from ..constraints._linear import Equality, LinearConstraint, UserRows
from ..contact._contact import Contact
from ..contact._names import names_of
from ..contact._obstacle_contacts import ObstacleContacts
from ..contact.mortar._contact import MortarContact
from ..contact.mortar._interface import Tie
from ..contact.surface._fields import ContactFields
from ..cut._domain import CutDomain
from ..hierarchy._hierarchy import MeshHierarchy
from ..unfitted._cut_surface import CutSurfaceCondition

type Constraint = Bounds | Contact | Equality | LinearConstraint | Condition


def listed(constraints: Any) -> list[Constraint]:
    kinds = Bounds, Contact, Equality, LinearConstraint, Condition
    result = [constraints] if isinstance(constraints, kinds) else list(constraints or ())
    if not all(isinstance(item, kinds) for item in result):
        raise ValueError("Each constraint must be a Contact, Bounds, Equality or LinearConstraint.")
    return result


def conditions_of(
    constraints: Sequence[Constraint],
    spaces: Spaces,
    meshes: MeshHierarchy | Mesh,
    fields: ContactFields,
    **compiler: Any,
) -> tuple[list[Condition], list[int]]:
    """Return the conditions, and the place among all their blocks of each constraint's rows.

    Those between two surfaces come last, since they can choose their nodes.
    """
    contacts = {k: item for k, item in enumerate(constraints) if isinstance(item, Contact)}
    names = dict(zip(contacts, names_of(list(contacts.values())), strict=True))
    found: dict[int, Condition] = {}
    obstacles: dict[int, Contact] = {}
    for index, item in enumerate(constraints):
        match item:
            case Condition():
                found[index] = item
            case Bounds():
                found[index] = BoundsCondition(item, spaces)
            case LinearConstraint():
                found[index] = UserRows(item)
            case Contact(_where=CutDomain()) | Equality(_where=CutDomain()):
                name = names.get(index, "")
                found[index] = CutSurfaceCondition(item, name, spaces, fields, **compiler)
            case _ if spaces.hierarchy or len(spaces) > 1:
                raise ValueError(
                    "Contact on facets needs one space on a fitted mesh. For a cut body, give the "
                    "Contact its CutDomain."
                )
            case Equality():
                found[index] = Tie(item, spaces[0], meshes)
            case Contact(_against=None):
                obstacles[index] = item
            case Contact():
                found[index] = MortarContact(item, names[index], spaces[0], meshes, fields)
    order = sorted(found, key=lambda index: found[index].couples_nodes)
    conditions = [found[index] for index in order]
    if obstacles:
        named = {names[index]: item for index, item in obstacles.items()}
        conditions.insert(0, ObstacleContacts(named, spaces[0], meshes, fields))
    order = [*obstacles, *order]
    return conditions, [order.index(index) for index in range(len(constraints))]
