"""The closed forms of the matrices, against scikit-fem's quadrature."""

import numpy as np
import skfem
from hypothesis import given
from hypothesis import strategies as st
from skfem.helpers import dot, grad, mul

from xsrpde.fem.assembly import Assembler, Coefficients

from helpers import assert_close, square_mesh


@given(seed=st.integers(0, 1000))
def test_the_matrices_are_those_of_quadrature(seed):
    rng = np.random.default_rng(seed)
    mesh = square_mesh(0.25)._core
    n_triangles = len(mesh.triangles)
    roots = rng.normal(size=(n_triangles, 2, 2))
    pde = Coefficients(roots @ roots.mT, rng.normal(size=(n_triangles, 2)), rng.random(n_triangles))

    def integrand(trial, test, _):
        flux = mul(pde.diffusion.T[..., None], grad(trial))
        carried = dot(pde.advection.T[..., None], grad(trial))
        return dot(flux, grad(test)) + (carried + pde.reaction[:, None] * trial) * test

    same_mesh = skfem.MeshTri(mesh.nodes.T.copy(), mesh.triangles.T.copy())
    basis = skfem.Basis(same_mesh, skfem.ElementTriP1(), intorder=2)
    operator = skfem.BilinearForm(integrand).assemble(basis)
    mass = skfem.BilinearForm(lambda trial, test, _: trial * test).assemble(basis)
    assert_close(Assembler(mesh).operator(pde).toarray(), operator.toarray(), 1e-13)
    assert_close(Assembler(mesh).mass().toarray(), mass.toarray(), 1e-13)
