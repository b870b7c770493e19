"""Train PyTorch models under constraints, with multipliers computed by feedback linearization."""

from . import fairness, prox, rl
from ._bounds.mean import mean_bound, share_bound
from ._core.autograd.linearized import linearized
from ._core.constraints.constraint import Constraint
from ._core.optimizer.report import Report, Status
from ._core.summary.summary import Summary
from ._full_batch.gauss_newton.pointwise import pointwise
from ._full_batch.least_squares.driver import LeastSquaresResult, least_squares
from ._full_batch.methods.aug_pdg import AugPDG
from ._full_batch.methods.gauss_newton import FLGaussNewton
from ._full_batch.methods.momentum import FLMomentum
from ._full_batch.methods.newton import FLNewton
from ._full_batch.methods.pi import FLPI
from ._full_batch.methods.pi_pgd import PIPGD
from ._full_batch.methods.proximal import FLProximal
from ._full_batch.methods.quasi_newton import FLQuasiNewton
from ._full_batch.methods.safe_flow import SafeGradientFlow
from ._full_batch.minimize.driver import MinimizeResult, minimize
from ._minibatch.adam import FLAdam
from ._minibatch.lagrangian import Lagrangian
from ._verify.certify import certify
from ._verify.check import check
from ._verify.enforce import enforce
from ._verify.verdict import Verdict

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
