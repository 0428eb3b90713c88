"""The restricted likelihood of the two-scale penalty, for a search that tries a hundred shapes.

The matrices are linear in the diffusion and in the squared scales. So their parts are assembled
once, and a trial only adds them up and factorises: the fit's own system, and the two factors of the
penalty `P = (G + κ₁²M) M⁻¹ (G + κ₂²M)`.
"""

from functools import lru_cache

import numpy as np
import scipy.sparse as sp

from xsrpde.arrays import Array, transposed
from xsrpde.fem.assembly import Assembler, Coefficients
from xsrpde.progress import tick
from xsrpde.regression.problem import Problem
from xsrpde.regression.shapes import Shape, diffusion_tensor, squared_scales
from xsrpde.regression.space import FieldSpace
from xsrpde.solvers.engine import Forms
from xsrpde.solvers.factor import Analysis

# A symmetric tensor is a sum of these, times its xx, xy and yy.
_UNIT_TENSORS = np.array([[[1, 0], [0, 0]], [[0, 1], [1, 0]], [[0, 0], [0, 1]]], float)
_TINY = 1e-300


class _Matrices:
    """The parts of the penalty on one mesh, at the nonzeros of its pattern."""

    def __init__(self, space: FieldSpace) -> None:
        mesh = space.mesh
        free = space.penalty.free
        self.saddle = space.blocks.analysis
        self._scalar = Analysis(space.penalty.pattern)
        self._mass = self.saddle.values(space.penalty.mass)
        assembler = Assembler(mesh)
        stiffnesses = []
        for tensor in _UNIT_TENSORS:
            pde = Coefficients(np.broadcast_to(tensor, (len(mesh.triangles), 2, 2)))
            stiffnesses.append(self.saddle.values(assembler.operator(pde)[free][:, free]))
        self._stiffnesses = np.array(stiffnesses)
        self.at = lru_cache(1)(self._at)  # a change of λ alone leaves them as they are

    def _at(self, tensor: tuple[float, ...], first: float, second: float) -> tuple[Array, Array]:
        """The saddle point's blocks without the data, and each node's part of `log|P|`."""
        stiffness = np.array(tensor) @ self._stiffnesses
        operator = stiffness + first * self._mass
        blocks = np.column_stack([-self._mass, operator, operator, (second - first) * operator])
        factors = (operator, stiffness + second * self._mass)
        pivots = [self._scalar.factorise(values).pivots for values in factors]
        return blocks, np.log(pivots).sum(axis=0)


class _Group:
    """Slices that share their sites. Nothing that a trial needs of them grows with the sites."""

    def __init__(self, problem: Problem, matrices: _Matrices) -> None:
        self._matrices = matrices
        basis = problem.basis
        self._blocks = problem.space.blocks
        gram, self._polygon_weights = self._blocks.split(basis)
        self._places, self._values = matrices.saddle.entries(gram)
        # A piece with no data tells nothing. It is held firmly, and its determinants are left out.
        space = problem.space
        unseen = problem.placement.unobserved_nodes(problem.rows)[space.penalty.free]
        self._seen = ~unseen
        self._holds = matrices.saddle.values(sp.diags_array(space.blocks.stiffness * unseen))
        columns, _ = problem.columns(np.arange(len(problem.response)))
        self.n_slices, _, self._n_columns = columns.shape
        self._plain = transposed(columns) @ columns
        self._loads = np.array([basis.T @ own for own in columns])  # (slice, node, column)
        self._sides = np.zeros((2 * basis.shape[1], self.n_slices * self._n_columns))
        self._sides[1::2] = np.hstack(list(self._loads))
        self._free_observations = problem.free_observations

    def parts(self, shape: Shape, smoothing: float, known_scale: bool) -> tuple[float, float]:
        """The misfit's part of -2 log likelihood, and the determinants', over the slices."""
        tick()
        tensor = diffusion_tensor(shape)[np.triu_indices(2)]
        blocks, log_penalty = self._matrices.at(tuple(tensor), *squared_scales(shape))
        blocks = blocks.copy()
        blocks[self._places, -1] += self._values / smoothing
        blocks[:, -1] += self._holds
        factorisation = self._blocks.factorise_as_given(blocks, self._polygon_weights, smoothing)

        fields = factorisation.solve(self._sides)[1::2] / smoothing
        fields = fields.reshape(-1, self.n_slices, self._n_columns).transpose(1, 0, 2)
        gram = self._plain - transposed(self._loads) @ fields
        log_system = np.log(np.abs(factorisation.pivots)).reshape(-1, 2).sum(axis=1)
        of_nodes, of_polygons = np.split(log_system, [len(log_penalty)])
        log_det = (of_nodes - log_penalty)[self._seen].sum() + of_polygons.sum()
        forms = Forms(gram, np.full(self.n_slices, log_det)).absorb(self._n_columns - 1)
        misfit = np.maximum(forms.gram[:, 0, 0], _TINY)
        if not known_scale:
            misfit = self._free_observations * np.log(misfit)
        return misfit.sum(), forms.log_det.sum()


class Likelihood:
    """Of some problems together. Each slice has its own coefficients and its own noise."""

    def __init__(self, problems: list[Problem], known_scale: bool) -> None:
        """With a `known_scale`, the noise has a variance of 1 over the weight."""
        spaces = {id(problem.space): problem.space for problem in problems}
        matrices = {key: _Matrices(space) for key, space in spaces.items()}
        self._groups = [_Group(problem, matrices[id(problem.space)]) for problem in problems]
        self._known_scale = known_scale
        #: Over all the slices.
        self.n_nodes = sum(len(own.response) * own.space.penalty.size for own in problems)

    def _parts(self, shape: Shape, smoothing: float) -> Array:
        parts = [group.parts(shape, smoothing, self._known_scale) for group in self._groups]
        return np.sum(parts, axis=0)

    def __call__(self, shape: Shape, smoothing: float) -> float:
        """-2 log restricted likelihood, up to a constant."""
        return float(self._parts(shape, smoothing).sum())

    def edf(self, shape: Shape, smoothing: float) -> float:
        """About the fields' degrees of freedom: how fast the determinants fall with log λ."""
        return float(self._parts(shape, smoothing)[1] - self._parts(shape, 1.1 * smoothing)[1]) * 10
