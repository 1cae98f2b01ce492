"""C¹ spaces, as subspaces of Lagrange P3 whose nodal values are values and gradients at vertices."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

from dolfinx_sos.errors import SOSError
from dolfinx_sos.fem import c1_bases
from dolfinx_sos.fem.dofs import gather_dofs, global_dofs
from dolfinx_sos.fem.nodal import Nodal
from dolfinx_sos.fem.vertices import Simplices, entity_vertices, input_cells
from dolfinx_sos.parallel import Team

Array = np.ndarray


def hermite_space(mesh: Any) -> "C1Space":
    """The C¹ piecewise cubics on an interval mesh. Collective."""
    _require(mesh, "interval", "hermite_space", "For triangles, use hct_space.")
    return C1Space(mesh)


def hct_space(mesh: Any) -> "C1Space":
    """The reduced Hsieh-Clough-Tocher space on a triangle mesh. Collective.

    Its functions are C¹, and cubic on each cell of `space.mesh`, which is `mesh` split at its
    barycentres. Write measures, coordinates and data on `space.mesh`.
    """
    _require(mesh, "triangle", "hct_space", "For intervals, use hermite_space.")
    return C1Space(mesh)


def _require(mesh: Any, cell: str, name: str, hint: str) -> None:
    if not isinstance(mesh, dmesh.Mesh) or mesh.topology.cell_name() != cell:
        raise SOSError(f"{name} needs a DOLFINx mesh of {cell}s. {hint}")
    geometry = mesh.geometry
    if geometry.cmaps[0].degree != 1 or geometry.dim != mesh.topology.dim:
        raise SOSError(f"{name} needs straight cells in a flat domain. Use a mesh of degree 1.")
    if geometry.x.dtype != np.float64:
        raise SOSError(f"{name} needs a float64 mesh, not {geometry.x.dtype}.")


def c1_space_of(function: Any) -> "C1Space | None":
    """The C¹ space that a Function belongs to, if any."""
    return getattr(function.function_space, "_c1_space", None)


@dataclass(frozen=True)
class C1Condition:
    """A boundary condition on a C¹ space.

    Attributes:
        facets: Shape (facets, dim), their vertices.
        data: Shape (all vertices, 1 + dim), a value and a gradient.
        clamped: Whether the whole gradient is prescribed, or only its part along the facets.
    """

    space: "C1Space"
    facets: Array
    data: Array
    clamped: bool


class _C1Function(fem.Function):
    """A P3 Function whose interpolants are C¹."""

    def interpolate(self, u0: Any, *args: Any, **kwargs: Any) -> None:
        """Take the values and gradients at the vertices from `u0`. Collective."""
        space: Any = c1_space_of(self)
        if args or kwargs or isinstance(u0, fem.Expression):
            super().interpolate(u0, *args, **kwargs)
            nodal = space._reader @ gather_dofs(self.function_space, self.x.array, space._team)
        else:
            nodal = space._sample(u0).ravel()
        self.x.array[:] = (space._basis @ nodal)[global_dofs(self.function_space)]


class C1Space:
    """A space of C¹ functions, from `hermite_space` or `hct_space`. Methods are collective.

    Attributes:
        mesh: The mesh that its Functions live on.
        function_space: The Lagrange P3 space on that mesh which contains it.
    """

    def __init__(self, mesh: Any) -> None:
        self._given, self._team, self._dim = mesh, Team(mesh.comm), mesh.topology.dim
        self._whole = Simplices.of(mesh, self._team)
        self.mesh = mesh if self._dim == 1 else self._whole.split(mesh.comm)
        self.function_space: Any = fem.functionspace(self.mesh, ("Lagrange", 3))
        self.function_space._c1_space = self
        self._basis, self._reader = self._matrices()

    def function(self, value: Any = None, *, name: str | None = None) -> fem.Function:
        """A Function in the space: zero, or the interpolant of `value` (as for `clamp`)."""
        function = _C1Function(self.function_space, name=name)
        if value is not None:
            function.interpolate(value)
        return function

    def clamp(self, facets: Any = None, value: Any = 0.0, *, gradient: Any = None) -> C1Condition:
        """Prescribe the value and the gradient.

        Args:
            facets: Facets of the mesh that the space was made from, or a function of coordinates
                that marks boundary facets. By default the whole boundary.
            value: A number, a function of coordinates, a Function or a UFL expression.
            gradient: Numbers or a function of coordinates. By default the gradient of `value`.
        """
        data = self._sample(value)
        if callable(gradient):
            data[:, 1:] = np.reshape(gradient(_padded(self._whole.points)), (-1, len(data)))[
                : self._dim
            ].T
        elif gradient is not None:
            data[:, 1:] = gradient
        return self._condition(facets, data, clamped=True)

    def pin(self, facets: Any = None, value: Any = 0.0) -> C1Condition:
        """Prescribe the value along facets, and leave the normal derivative free. See `clamp`."""
        return self._condition(facets, self._sample(value), clamped=False)

    def transfer_tags(self, tags: dmesh.MeshTags) -> dmesh.MeshTags:
        """Cell or facet tags of the mesh that the space was made from, as tags of `self.mesh`."""
        if self.mesh is self._given:
            return tags
        if (
            tags.dim not in (1, 2)
            or getattr(tags.topology, "_cpp_object", tags.topology)
            is not self._given.topology._cpp_object
        ):
            raise SOSError("transfer_tags takes cell or facet tags of the mesh given to hct_space.")
        self.mesh.topology.create_entities(tags.dim)
        if tags.dim == 2:
            keys = self._given.topology.index_map(2).local_to_global(tags.indices)
            wanted = self.mesh.topology.original_cell_index // 3
        else:
            edges = self.mesh.topology.index_map(1)
            digits = [len(self._whole.points) + len(self._whole.cells), 1]
            keys = self._vertices(tags.indices) @ digits
            wanted = (
                entity_vertices(self.mesh, 1, np.arange(edges.size_local + edges.num_ghosts))
                @ digits
            )
        keys, first = np.unique(self._team.join(keys), return_index=True)
        values = self._team.join(tags.values)[first]
        found = np.flatnonzero(np.isin(wanted, keys)).astype(np.int32)
        return dmesh.meshtags(
            self.mesh, tags.dim, found, values[np.searchsorted(keys, wanted[found])]
        )

    def _vertices(self, facets: Array) -> Array:
        return np.searchsorted(
            self._whole.names, entity_vertices(self._given, self._dim - 1, facets)
        )

    def _condition(self, facets: Any, data: Array, *, clamped: bool) -> C1Condition:
        topology = self._given.topology
        topology.create_connectivity(self._dim - 1, self._dim)
        if facets is None:
            facets = dmesh.exterior_facet_indices(topology)
        elif callable(facets):
            facets = dmesh.locate_entities_boundary(self._given, self._dim - 1, facets)
        facets, known = np.atleast_1d(facets), topology.index_map(self._dim - 1)
        valid = np.isin(facets, np.arange(known.size_local + known.num_ghosts)).all()
        if self._team.max(bool(facets.size) and not (valid and facets.dtype.kind in "iu")):
            raise SOSError(
                "facets must be facet numbers of the mesh that the space was made from, or a "
                "function of coordinates. Pass boundary data as value=."
            )
        vertices = self._team.join(self._vertices(facets))
        if not np.isfinite(data[vertices]).all():
            raise SOSError(
                "The boundary data have NaN or infinite values. Check value and gradient."
            )
        return C1Condition(self, vertices, data, clamped)

    def _cells(self, mesh: Any) -> Array:
        """The vertices of the owned cells of either mesh. Barycentres come after all others."""
        cells = input_cells(mesh)[: mesh.topology.index_map(self._dim).size_local]
        return np.searchsorted(self._whole.names, cells) if mesh is self._given else cells

    def _at_vertices(self, mesh: Any, element: Any) -> sp.csr_array:
        """The matrix from the DOFs of all owned cells to their share of the nodal values."""
        cells, count = self._cells(mesh), len(self._whole.points)
        corners = mesh.geometry.x[mesh.geometry.dofmaps[0][: len(cells)], : self._dim]
        table = element.tabulate(1, basix.geometry(mesh.basix_cell()))[..., 0]
        weights = np.empty((*cells.shape, 1 + self._dim, element.dim))
        weights[:, :, 0] = np.round(table[0])
        inverse = np.linalg.inv(corners[:, 1:] - corners[:, :1])
        weights[:, :, 1:] = np.einsum("cij,jvd->cvid", inverse, table[1:])
        around = np.bincount(self._team.join(cells.ravel()))
        weights /= around[cells, None, None]
        rows = (1 + self._dim) * cells[:, :, None, None] + np.arange(1 + self._dim)[:, None]
        columns = np.arange(len(cells) * element.dim).reshape(-1, 1, 1, element.dim)
        rows, columns = (np.broadcast_to(part, weights.shape) for part in (rows, columns))
        kept = (rows < (1 + self._dim) * count) & (weights != 0)
        shape = ((1 + self._dim) * count, len(cells) * element.dim)
        return sp.csr_array((weights[kept], (rows[kept], columns[kept])), shape=shape)

    def _sample(self, value: Any) -> Array:
        """Shape (vertices, 1 + dim): values, and gradients of a cellwise interpolant of degree 7."""
        if isinstance(value, fem.Constant) or np.isscalar(value):
            return np.tile(np.eye(1 + self._dim)[0] * float(value), (len(self._whole.points), 1))  # type: ignore[arg-type]
        mesh, variant = self.mesh, basix.LagrangeVariant.gll_warped
        element = basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), 7, variant)
        if isinstance(value, ufl.classes.Expr):
            domains = set(ufl.domain.extract_domains(value))
            mesh = self._given if domains == {self._given.ufl_domain()} else mesh
            if domains != {mesh.ufl_domain()} or value.ufl_shape:
                raise SOSError(
                    "The data must be scalar, and on the space's mesh. To start from a function on "
                    "another mesh, use local_minimize(start=...)."
                )
            cells = np.arange(len(self._cells(mesh)), dtype=np.int32)
            values = fem.Expression(value, element.points).eval(mesh, cells)
        elif callable(value):
            corners = mesh.geometry.x[mesh.geometry.dofmaps[0][: len(self._cells(mesh))]]
            points = (_barycentric(element.points) @ corners).reshape(-1, 3)
            values = np.broadcast_to(np.ravel(value(points.T)), len(points))
        else:
            raise SOSError("The data must be a number, a callable, a Function or a UFL expression.")
        share = self._at_vertices(mesh, element) @ np.ravel(values)
        return np.sum(self._team.gather(share), axis=0).reshape(-1, 1 + self._dim)

    def _matrices(self) -> tuple[sp.csr_array, sp.csr_array]:
        """The P3 DOFs as a function of the nodal values, and a left inverse of that."""
        space, width = self.function_space, 1 + self._dim
        cells, element = self._cells(self.mesh), space.element.basix_element
        dofs = global_dofs(space)[space.dofmap.list[: len(cells)]]
        barycentric = np.broadcast_to(_barycentric(element.points), (*dofs.shape, width))
        if self._dim == 1:
            vertices, basis = cells, c1_bases.hermite
        else:
            parent, third = np.divmod(self.mesh.topology.original_cell_index[: len(cells)], 3)
            vertices = np.take_along_axis(
                self._whole.cells[parent], (third[:, None] + np.arange(3)) % 3, axis=1
            )
            roles = np.column_stack([vertices[:, :2], len(self._whole.points) + parent])
            barycentric = barycentric @ (cells[:, :, None] == roles[:, None, :])
            basis = c1_bases.reduced_hct
        weights = basis(self._whole.points[vertices], barycentric).reshape(dofs.size, width**2)
        columns = (width * vertices[:, :, None] + np.arange(width)).reshape(len(cells), width**2)
        columns = np.repeat(columns, dofs.shape[1], axis=0)
        first = np.unique(self._team.join(dofs.ravel()), return_index=True)[1]
        weights, columns = self._team.join(weights)[first], self._team.join(columns)[first]
        starts = np.arange(0, weights.size + 1, width**2)
        matrix = sp.csr_array((weights.ravel(), columns.ravel(), starts))
        matrix.eliminate_zeros()
        picks = (np.ones(dofs.size), (np.arange(dofs.size), dofs.ravel()))
        share = self._at_vertices(self.mesh, element) @ sp.csr_array(
            picks, shape=(dofs.size, len(first))
        )
        return matrix, sum(self._team.gather(share))

    def nodal(self, conditions: list[C1Condition]) -> Nodal:
        """The nodal values under some conditions. Where they overlap, the last one holds.

        At a vertex pinned along a slanted line, the derivatives are along and across that line.
        """
        count, dim = self._whole.points.shape
        given = np.full((count, 1 + dim), np.nan)
        spans, slopes = np.zeros((count, dim, dim)), np.zeros((count, dim))
        for condition in conditions:
            facets, columns = condition.facets, slice(None if condition.clamped else 1)
            given[facets, columns] = condition.data[facets, columns]
            if dim == 2 and not condition.clamped:
                tangent = np.diff(self._whole.points[facets], axis=1)
                tangent /= np.linalg.norm(tangent, axis=2, keepdims=True)
                along = np.sum(tangent * condition.data[facets, 1:], axis=2, keepdims=True)
                np.add.at(spans, facets, tangent[..., None] * tangent[..., None, :])
                np.add.at(slopes, facets, along * tangent)
        turns = np.tile(np.eye(1 + dim), (count, 1, 1))
        if dim == 2:
            _pin_gradients(given[:, 1:], turns[:, 1:, 1:], spans, slopes)
        turn = sp.csr_array(sp.bsr_array((turns, np.arange(count), np.arange(count + 1))))
        turn.eliminate_zeros()
        kinds = np.tile(np.arange(1 + dim) > 0, count).astype(int)
        return Nodal(self._basis @ turn, sp.csr_array(turn.T @ self._reader), kinds, given.ravel())

    def components(self) -> Iterator[tuple[Array, Array]]:
        """The nodal values and then each derivative: their numbers and their points."""
        points = self._whole.points
        for component in range(1 + self._dim):
            yield (1 + self._dim) * np.arange(len(points)) + component, points


def _pin_gradients(given: Array, turns: Array, spans: Array, slopes: Array) -> None:
    """Fix the gradient where pinned facets meet at an angle, and its tangential part elsewhere.

    Over the unit tangents t at a vertex, `spans` sums t tᵀ and `slopes` sums t times the slope.
    """
    sizes, axes = np.linalg.eigh(spans)
    pinned = (sizes[:, 1] > 0) & np.isnan(given[:, 0])
    corner = pinned & (sizes[:, 0] > 1e-14)
    given[corner] = np.linalg.solve(spans[corner], slopes[corner, :, None])[..., 0]
    straight = np.flatnonzero(pinned & ~corner)
    tangent, rows = axes[straight, :, 1], np.arange(len(straight))
    nearest = np.argmax(np.abs(tangent), axis=1)
    tangent *= np.sign(tangent[rows, nearest])[:, None]
    turns[straight, :, nearest] = tangent
    turns[straight, :, 1 - nearest] = tangent[:, ::-1] * [-1, 1] * (1 - 2 * nearest)[:, None]
    given[straight, nearest] = np.sum(tangent * slopes[straight], axis=1) / sizes[straight, 1]


def _barycentric(points: Array) -> Array:
    coordinates = np.column_stack([1 - points.sum(axis=1), points])
    return np.where(np.abs(coordinates) < 1e-14, 0.0, coordinates)


def _padded(points: Array) -> Array:
    """Points in the shape (3, count) that DOLFINx hands to callables."""
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1]))).T
