"""The mesh, the sets and the surfaces of an Abaqus or CalculiX deck, with its parts placed.

As in those programs, all nodes and elements are read first, then the sets, then the surfaces.
meshio's parser knows no surfaces, no instances, and few types of element.
"""

import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
from dolfinx.io.utils import cell_perm_vtk
from numpy.typing import NDArray

from ...cells._listing import BadFile, Block, Group, Labels, Listing, damaged
from ...cells._middle_nodes import in_vtk_order
from .._text import decoded
from ._elements import Elements, read_elements
from ._facets import ITSELF, SLOTS, Topology
from ._keywords import GENERATORS, Keyword, fields, key, read_keywords, spelled
from ._names import OF_NODES, Named, with_names
from ._nodes import placed, read_nodes
from ._sets import NONE, RANGE, Name, Scopes, Sets, undefined, union
from ._surfaces import Surface, loss, read_surfaces

# Parameters that take elements from another analysis, or derive their nodes.
_DERIVED = {"ELEMENT": {"FILE", "OFFSET"}, "INSTANCE": {"INSTANCE", "LIBRARY"}}


def read_abaqus(path: Path) -> Listing:
    deck, keywords = _Deck(), iter([_checked(keyword) for keyword in read_keywords(path)])
    parts: dict[str, tuple[str, list[Keyword]]] = {}

    def until(end: str, opener: Keyword) -> list[Keyword]:
        result: list[Keyword] = []
        for keyword in keywords:
            if keyword.name == end:
                return result
            result.append(keyword)
        raise damaged(f"*{opener.name} has no *END {opener.name}")

    model, instances = [], []
    for keyword in keywords:
        if keyword.name == "PART":
            if key(name := keyword.required("NAME")) in parts:
                raise BadFile(f"Two parts have the name {spelled(name)}. Rename one.")
            parts[key(name)] = name, until("ENDPART", keyword)
        elif keyword.name == "INSTANCE":
            instances.append((keyword, until("ENDINSTANCE", keyword)))
        else:
            model.append(keyword)
    if sum((k.name == "ASSEMBLY") - (k.name == "ENDASSEMBLY") for k in model) > 0:
        raise damaged("*ASSEMBLY has no *END ASSEMBLY")
    if not instances:
        instances = [(Keyword("INSTANCE", {"NAME": n, "PART": n}), []) for n, _ in parts.values()]
    for instance, contents in instances:
        if key(part := instance.required("PART")) not in parts:
            raise undefined("part", part)
        deck.add(parts[key(part)][1] + contents, instance)
    deck.add(model, None)
    try:
        return deck.listing()
    except RecursionError:
        raise BadFile("Its sets are nested too deeply. Define each before its use.") from None


def _checked(keyword: Keyword) -> Keyword:
    derived = _DERIVED.get(keyword.name, set()) & keyword.options.keys()
    idle = not keyword.data.strip() and keyword.name in ("NGEN", "NFILL", "NMAP", "ELGEN")
    if derived or (keyword.name in GENERATORS and not idle):
        raise BadFile(
            f"*{', '.join([keyword.name, *sorted(derived)])} generates or maps nodes or elements, "
            "which is not supported. Export a deck that lists them all."
        )
    return keyword


class _Deck:
    """The nodes and elements of all instances, and the other keywords with their scopes."""

    def __init__(self) -> None:
        self._scopes = Scopes()
        self._labels, self._points = [NONE], [np.empty((0, 3))]
        self._elements: dict[str, list[Elements]] = defaultdict(list)
        # The sets that *NODE and *ELEMENT name: the kind, the name, the scope and the labels.
        self._direct: list[tuple[str, str, str, NDArray]] = []
        self._keywords: list[tuple[Keyword, str]] = []
        self._warnings: list[str] = []

    def add(self, keywords: list[Keyword], instance: Keyword | None) -> None:
        """Take in the keywords of an instance, or of the whole model."""
        scope, system = self._scopes.add(instance.required("NAME")) if instance else "", None
        for keyword in keywords:
            self._warnings += keyword.slips()
            if keyword.name == "SYSTEM":
                system = keyword
            elif keyword.name == "ASSEMBLY":
                self._scopes.assembly = key(keyword.options.get("NAME", ""))
            elif keyword.name == "NODE":
                labels, x = read_nodes(keyword, system)
                self._labels.append(self._scopes.labels(labels, scope))
                self._points.append(placed(x, instance) if instance and len(x) else x)
                self._direct.append(("NSET", keyword.options.get("NSET", ""), scope, labels))
            elif keyword.name == "ELEMENT":
                own = read_elements(keyword, key(keyword.required("TYPE")), self._warnings)
                self._direct.append(("ELSET", keyword.options.get("ELSET", ""), scope, own.labels))
                labels, nodes = (self._scopes.labels(a, scope) for a in (own.labels, own.nodes))
                if len(labels):
                    self._elements[own.type].append(replace(own, labels=labels, nodes=nodes))
            else:
                self._keywords.append((keyword, scope))

    def listing(self) -> Listing:
        if not any(cards[0].shape for cards in self._elements.values()):
            only = f", only {', '.join(self._elements)}" if self._elements else ""
            raise BadFile(
                f"It has no cells, as it lists no solid elements{only}. Read a deck with an "
                "*ELEMENT of the families C3D, CPE, CPS or CAX."
            )
        labels, points = self._nodes()
        places, types = Labels(labels, "node"), []
        for cards in self._elements.values():
            own, nodes = zip(*((card.labels, card.nodes) for card in cards), strict=True)
            found = places[np.concatenate(nodes)]
            types.append(replace(cards[0], labels=np.concatenate(own), nodes=found))
        for dropped in (own for own in types if not own.shape):
            # Their numbers of nodes are unknown, so a continued line may pass for an element.
            others = np.concatenate([own.labels for own in types if own is not dropped])
            dropped.labels = np.setdiff1d(dropped.labels, others)
        mesh = Topology(types, len(points))
        numbers = np.concatenate([own.labels for own in types])
        nsets, elsets = self._sets(labels, numbers, mesh)
        keywords = self._all("SURFACE", "RIGIDSURFACE")
        surfaces = read_surfaces(keywords, nsets, elsets, self._scopes, mesh)
        self._warn_of_elements(mesh, elsets)
        self._warn_of_contact(mesh, surfaces)
        self._warnings += [
            f"Its sets or surfaces list {what}s that it does not define, such as {sets.missing[0]}."
            " These are left out. Check that the deck is whole."
            for what, sets in (("node", nsets), ("element", elsets))
            if sets.missing
        ]
        result = Listing(points, cell_perm_vtk, warnings=list(dict.fromkeys(self._warnings)))
        self._fill(result, mesh, numbers // RANGE, (nsets, elsets), surfaces)
        return result

    def _all(self, *names: str) -> list[tuple[Keyword, str]]:
        return [pair for pair in self._keywords if pair[0].name in names]

    def _nodes(self) -> tuple[NDArray, NDArray]:
        """Return the numbers and the points. Of a node's definitions, the last one counts."""
        labels, points = np.concatenate(self._labels), np.concatenate(self._points)
        order = np.argsort(labels, kind="stable")
        again = np.flatnonzero(np.diff(labels[order]) == 0)
        old, new = order[again], order[again + 1]
        if len(moved := old[(points[old] != points[new]).any(axis=1)]):
            self._warnings.append(
                f"{len(moved)} nodes, such as {labels[moved[0]] % RANGE}, are defined again at "
                "another place. The last definition counts."
            )
        return np.delete(labels, old), np.delete(points, old, axis=0)

    def _sets(self, nodes: NDArray, elements: NDArray, mesh: Topology) -> tuple[Sets, Sets]:
        nsets, elsets = Sets("node", nodes, self._scopes), Sets("element", elements, self._scopes)
        for kind, sets in ("ELSET", elsets), ("NSET", nsets):
            for own, name, scope, labels in self._direct:
                if own == kind and name:
                    sets.add(name, scope, sets.find(labels, scope))
            for keyword, scope in self._all(kind):
                content: Keyword | NDArray = keyword
                if kind == "NSET" and "ELSET" in keyword.options:
                    words = fields(keyword.options["ELSET"] or decoded(keyword.data))
                    source = key(keyword.options.get("INSTANCE", "")) or scope
                    content = mesh.nodes(elsets.listed(words, source))
                sets.add(keyword.required(kind), scope, content)
            sets.resolve()
        return nsets, elsets

    def _warn_of_elements(self, mesh: Topology, elsets: Sets) -> None:
        # gmsh writes the facets and edges of a mesh as plane elements and trusses with no section.
        marker = mesh.is_facet.copy()
        for name, spelling in elsets.spelling.items():
            if re.fullmatch(r"Line\d+", spelling):
                marker[elsets.members(name)] = True
        for keyword, scope in self._keywords:
            section = keyword.name.endswith("SECTION") and marker.any()
            if section and (used := elsets.named(keyword.options.get("ELSET", ""), scope)):
                marker[elsets.members(used)] = False
        dropped = []
        for own, start, end in zip(mesh.types, mesh.starts, mesh.starts[1:], strict=False):
            silent = marker[start:end] & (own.solid or own.type.startswith("T"))
            if not mesh.is_cell[start:end].any() and not silent.all():
                dropped.append(f"{np.count_nonzero(~silent)} of type {own.type}")
            elif mesh.is_cell[start:end].any() and not own.solid and own.dim == 2:
                self._warnings.append(
                    f"It has no solid elements, so those of type {own.type} are read as plane "
                    "ones. Shells are not supported: these cells do not bend out of their plane."
                )
        if dropped:
            self._warnings.append(
                f"Elements that are not {mesh.dim}D solids are dropped, with their stiffness and "
                f"mass: {', '.join(dropped)}."
            )
        for keyword, _ in self._all("MODELCHANGE"):
            of_elements = keyword.choice("TYPE", "ELEMENT") == "ELEMENT"
            if of_elements and not {"ADD", "ACTIVATE"} & keyword.options.keys():
                self._warnings.append(
                    "*MODEL CHANGE removes elements in a step. Steps are ignored, so they stay."
                )

    def _warn_of_contact(self, mesh: Topology, surfaces: dict[Name, Surface]) -> None:
        paired = set()
        for keyword, scope in self._all("CONTACTPAIR", "ADJUST"):
            if keyword.name == "ADJUST" or "ADJUST" in keyword.options:
                self._warnings.append(
                    "ADJUST would move nodes onto a contact surface. They stay where the deck "
                    "lists them."
                )
            for line in decoded(keyword.data).split("\n") if keyword.name != "ADJUST" else []:
                for word in fields(line)[:2]:
                    known = [n for n in self._scopes.meanings(word, scope) if n in surfaces]
                    paired.update(known[:1])
                    if not known:
                        self._warnings.append(
                            f"The contact surface {spelled(word)[:80]!r} is lost, as the deck "
                            "does not define it."
                        )
        for name, surface in surfaces.items():
            if cause := loss(surface, mesh):
                full = ".".join(filter(None, [self._scopes.spelling[name[0]], surface.spelling]))
                role = "contact surface" if name in paired else "surface"
                self._warnings.append(f"The {role} {full!r} {cause}.")

    def _fill(
        self,
        result: Listing,
        mesh: Topology,
        instances: NDArray,
        sets: tuple[Sets, Sets],
        surfaces: dict[Name, Surface],
    ) -> None:
        """Add the elements that are kept, the faces of the surfaces, and all names."""
        kept, spelling = mesh.is_cell | mesh.is_facet, self._scopes.spelling
        for index, rows in mesh.by_type(np.flatnonzero(kept)):
            own = mesh.types[index]
            result.blocks.append(
                in_vtk_order(Block(own.shape or "", own.nodes[rows]), result.points)
            )
        new, (nsets, elsets) = np.cumsum(kept) - 1, sets
        cells: list[Named] = []
        facets: list[Named] = []
        for index, name in list(enumerate(spelling.values()))[1:]:
            cells.append(Named("instance", "", name, new[mesh.is_cell & (instances == index)]))
        for own_name, name in elsets.spelling.items():
            members = elsets.members(own_name)
            for items, chosen in (cells, mesh.is_cell), (facets, mesh.is_facet):
                if len(found := new[members[chosen[members]]]):
                    items.append(Named("elset", spelling[own_name[0]], name, found))
        for own_name, name in nsets.spelling.items():
            facets.append(Named("nset", spelling[own_name[0]], name, nsets.members(own_name)))
        for (scope, _), surface in surfaces.items():
            first, slots = result.size, surface.faces % SLOTS
            result.blocks += mesh.blocks(surface.faces[slots < ITSELF])
            found = union(
                [np.arange(first, result.size), new[surface.faces[slots == ITSELF] // SLOTS]]
            )
            # A lost surface keeps its name, so that a set of that name cannot pass for it.
            if len(found) or not len(surface.nodes):
                facets.append(Named("surface", spelling[scope], surface.spelling, found))
            if len(surface.nodes):
                facets.append(Named("nodes", spelling[scope], surface.spelling, surface.nodes))
        for kind, name, members in (*with_names(cells), *with_names(facets)):
            if kind in OF_NODES:
                result.node_sets[name] = members
            else:
                result.groups.append(Group(name, None, members))
