"""General augmented Lagrangian and interior-point methods, and their applications."""

from pnp.convex.consensus import consensus
from pnp.convex.covariance import graphical_lasso
from pnp.convex.dictionary import robust_dictionary
from pnp.convex.dual import conjugate, dual_gradient, dual_proximal_gradient
from pnp.convex.infeasible import InfeasibleError
from pnp.convex.interior import barrier, primal_dual
from pnp.convex.intersection import project
from pnp.convex.matrix import Matrix
from pnp.convex.multipliers import method_of_multipliers
from pnp.convex.pca import robust_pca
from pnp.convex.regression import basis_pursuit, hinge_classifier, lasso, robust_regression
from pnp.convex.solution import Solution
from pnp.convex.splitting import douglas_rachford, two_block_admm
from pnp.convex.sum_of_terms import sum_admm

__all__ = [
    "InfeasibleError",
    "Matrix",
    "Solution",
    "barrier",
    "basis_pursuit",
    "conjugate",
    "consensus",
    "douglas_rachford",
    "dual_gradient",
    "dual_proximal_gradient",
    "graphical_lasso",
    "hinge_classifier",
    "lasso",
    "method_of_multipliers",
    "primal_dual",
    "project",
    "robust_dictionary",
    "robust_pca",
    "robust_regression",
    "sum_admm",
    "two_block_admm",
]
