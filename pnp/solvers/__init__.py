"""Solvers: each takes an operator, its data and a prior, and returns a `Result`."""

from pnp.solvers.admm import admm
from pnp.solvers.csalsa import csalsa
from pnp.solvers.fista import fista
from pnp.solvers.hqs import hqs
from pnp.solvers.lalm import lalm
from pnp.solvers.loop import Result
from pnp.solvers.pdhg import ncs, pdhg
from pnp.solvers.salsa import salsa

__all__ = ["Result", "admm", "csalsa", "fista", "hqs", "lalm", "ncs", "pdhg", "salsa"]
