"""Train PyTorch models under constraints, with multipliers computed by feedback linearization."""

from . import fairness, prox, rl
from ._audit.certify import certify
from ._audit.check import check
from ._audit.enforce import enforce
from ._audit.verdict import Verdict
from ._autograd.linearized import linearized
from ._constraints.constraint import Constraint
from ._fairness.mean import mean_bound, share_bound
from ._fit.driver import LeastSquaresResult, least_squares
from ._lagrangian import Lagrangian
from ._least_squares.pointwise import pointwise
from ._minimize.driver import MinimizeResult, minimize
from ._optimizers.adam import FLAdam
from ._optimizers.aug_pdg import AugPDG
from ._optimizers.gauss_newton import FLGaussNewton
from ._optimizers.momentum import FLMomentum
from ._optimizers.newton import FLNewton
from ._optimizers.pi import FLPI
from ._optimizers.pi_pgd import PIPGD
from ._optimizers.proximal import FLProximal
from ._optimizers.quasi_newton import FLQuasiNewton
from ._optimizers.safe_flow import SafeGradientFlow
from ._step.report import Report, Status
from ._summary.summary import Summary

__version__ = "0.4.0"

__all__ = [
    "FLPI",
    "PIPGD",
    "AugPDG",
    "Constraint",
    "FLAdam",
    "FLGaussNewton",
    "FLMomentum",
    "FLNewton",
    "FLProximal",
    "FLQuasiNewton",
    "Lagrangian",
    "LeastSquaresResult",
    "MinimizeResult",
    "Report",
    "SafeGradientFlow",
    "Status",
    "Summary",
    "Verdict",
    "certify",
    "check",
    "enforce",
    "fairness",
    "least_squares",
    "linearized",
    "mean_bound",
    "minimize",
    "pointwise",
    "prox",
    "rl",
    "share_bound",
]
