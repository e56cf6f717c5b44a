"""Measures over one side of a level set, for ordinary UFL."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import MeshTags, exterior_facet_indices
from numpy.typing import NDArray
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.analysis import extract_arguments, extract_coefficients

from ..algebra._parallel import any_rank, raise_if_any
from ..spaces._compat import tags_belong
from ..spaces._entities import cell_facets, cells_of_facets, marked
from ..spaces._geometry import facet_planes
from ._cut import Cut
from ._submesh import submeshes_in

type Expr = ufl.core.expr.Expr

# Weights of degree 1 make mass matrices indefinite.
_LEAST_DEGREE, _MOST_DEGREE = 2, 4


@dataclass(frozen=True, eq=False)
class CutMeasure:
    """Multiply an integrand by it, as by a UFL measure; that is collective.

    Call it, as a UFL measure, with a tag and with `subdomain_data`, `degree` or `metadata`.
    The tags are by default those of the hierarchy.
    """

    _cut: Cut
    _sign: int
    _name: str
    _ids: tuple[int, ...] | None = None
    _tags: MeshTags | None = None
    _metadata: dict[str, Any] = field(default_factory=dict)

    def __call__(
        self,
        subdomain_id: int | tuple[int, ...] | None = None,
        *,
        subdomain_data: MeshTags | None = None,
        degree: int | None = None,
        metadata: dict[str, Any] | None = None,
    ) -> "CutMeasure":
        ids = self._ids if subdomain_id is None else tuple(np.atleast_1d(subdomain_id).tolist())
        chosen = {} if degree is None else {"quadrature_degree": degree}
        metadata = self._metadata | (metadata or {}) | chosen
        return replace(self, _ids=ids, _tags=subdomain_data or self._tags, _metadata=metadata)

    def __rmul__(self, integrand: Any) -> ufl.Form:
        cut, sign, f = self._cut, self._sign, ufl.as_ufl(integrand)
        if f.ufl_shape or f.ufl_free_indices:
            raise ValueError(f"Only a scalar can be integrated, not the shape {f.ufl_shape}.")
        if self._name == "dS":
            return self._integral(f, "dS", sign, self._ghost_facets, self._metadata)
        given = self._metadata.get("quadrature_degree")
        estimate = given or estimate_total_polynomial_degree(expand_derivatives(f))
        degree = _LEAST_DEGREE if estimate <= _LEAST_DEGREE else _MOST_DEGREE
        rule = degree + min(max(estimate, 0 if cut.is_affine else degree), degree + 2)
        fitted = self._metadata | {"quadrature_degree": rule}
        if self._name == "dgamma":
            return self._integral(self._on_surface(f, degree), "dx", 0, self._cells, fitted)
        if self._name == "dx":
            weight, entities = cut.weight("volume", sign, degree), self._cells
        else:
            weight, entities = self._on_side(cut.weight("boundary", sign, degree)), self._facets
        whole = self._integral(f, self._name, sign, entities, self._metadata)
        return whole + self._integral(f * weight, self._name, 0, entities, fitted)

    def _on_surface(self, f: Expr, degree: int) -> Expr:
        cut = self._cut
        result = f * cut.weight("surface", 0, degree)
        if not cut.is_affine and cut.normal in extract_coefficients(f):
            # The normal varies within such a cell. This is exact if f is linear in it.
            tilt = cut.weight("tilt", 0, degree)
            result += expand_derivatives(ufl.derivative(f, cut.normal, tilt))
        return result / abs(ufl.classes.JacobianDeterminant(cut.mesh))

    def _on_side(self, weights: Expr) -> Expr:
        own, normals = ufl.classes.ReferenceNormal(self._cut.mesh), facet_planes(self._cut.mesh)[0]
        return sum(
            ufl.conditional(ufl.dot(own, ufl.as_vector(normal.tolist())) > 0.99, weight, 0)
            for normal, weight in zip(normals, weights, strict=True)
        )

    def _integral(
        self,
        f: Expr,
        kind: str,
        sign: int,
        find: Callable[[int], NDArray],
        metadata: dict[str, Any],
    ) -> ufl.Form:
        """Integrate over the uncut entities of one `sign`, or with 0 over the cut ones.

        Lists of entities are numbered as they are first used, which no level set changes.
        """
        cut, lists = self._cut, self._cut.subdomains[kind]
        key = kind, sign, self._ids, self._tags if self._ids else None
        if key not in cut.numbers:
            entities = find(sign).astype(np.int32).ravel()
            cut.numbers[key] = len(lists)
            lists.append((len(lists), entities))
        number, entities = lists[cut.numbers[key]]
        cells = entities if kind == "dx" else entities[::2]
        masks = [
            mask for _, mask in submeshes_in([*extract_arguments(f), *extract_coefficients(f)])
        ]
        raise_if_any(
            cut.comm,
            not all(mask[cells].all() for mask in masks),
            f"An integrand of {self._name} does not live on all its cells. Integrate a function "
            "over its own side of the level set, and the normal only with dgamma.",
        )
        return f * ufl.Measure(kind, cut.mesh, number, metadata, lists)

    def _chosen(self, sign: int) -> NDArray:
        return self._cut.whole[sign] if sign else self._cut.mask

    def _cells(self, sign: int) -> NDArray:
        topology = self._cut.mesh.topology
        cells = np.flatnonzero(self._chosen(sign)[: topology.index_map(topology.dim).size_local])
        return self._tagged(cells, topology.dim)

    def _facets(self, sign: int) -> NDArray:
        mesh = self._cut.mesh
        dim = mesh.topology.dim - 1
        mesh.topology.create_connectivity(dim, dim + 1)
        facets = self._tagged(exterior_facet_indices(mesh.topology), dim)
        pairs = np.column_stack(cells_of_facets(mesh, facets))
        return pairs[self._chosen(sign)[pairs[:, 0]]]

    def _ghost_facets(self, sign: int) -> NDArray:
        """Return the facets of cut cells that have the region on both sides."""
        cut, topology = self._cut, self._cut.mesh.topology
        facets_of, dim = cell_facets(cut.mesh), topology.dim - 1
        offsets = topology.connectivity(dim, dim + 1).offsets
        shared = topology.interprocess_facets()
        raise_if_any(
            cut.comm,
            (offsets[shared + 1] - offsets[shared] < 2).any(),
            "The ghost penalty needs ghost cells. Make the mesh with GhostMode.shared_facet.",
        )
        facets = np.unique(facets_of[cut.mask])
        facets = self._tagged(facets[facets < topology.index_map(dim).size_local], dim)
        facets = facets[offsets[facets + 1] - offsets[facets] == 2]
        pairs = np.column_stack(
            [*cells_of_facets(cut.mesh, facets), *cells_of_facets(cut.mesh, facets, 1)]
        )
        return pairs[~cut.whole[-sign][pairs[:, ::2]].any(axis=1)]

    def _tagged(self, entities: NDArray, dim: int) -> NDArray:
        if self._ids is None:
            return entities
        cut, of_cells = self._cut, dim == self._cut.mesh.topology.dim
        tags = self._tags or (cut.hierarchy.cell_tags if of_cells else cut.hierarchy.facet_tags)
        listed = np.empty(0, np.int32)
        if tags is not None and tags.dim == dim and tags_belong(tags, cut.mesh):
            listed = tags.indices[np.isin(tags.values, self._ids)]
        if not any_rank(cut.comm, len(listed)):
            raise ValueError(
                f"No {'cell' if of_cells else 'facet'} of the background mesh has the tag "
                f"{list(self._ids)}. Give tags to the hierarchy, or as subdomain_data."
            )
        return entities[marked(cut.mesh, cut.mesh.topology.index_map(dim), listed)[entities]]
