"""The solvers by name."""

from .admm import ADMM
from .base import LeastSquares
from .bicgstab import BiCGStab
from .cg import CG
from .nonlinear_cg import NonlinearCG
from .sirt import SIRT
from .stationary import Stationary

SOLVERS: dict[str, type[LeastSquares]] = {
    "cg": CG,
    "bicgstab": BiCGStab,
    "stationary": Stationary,
    "sirt": SIRT,
    "admm": ADMM,
    "nonlinear cg": NonlinearCG,
}
