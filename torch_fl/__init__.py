"""Train PyTorch models under constraints, with multipliers computed by feedback linearization."""

from ._constraints import Constraint
from ._optimizers.momentum import FLMomentum
from ._optimizers.proximal import FLProximal
from ._report import Report, Status

__all__ = ["Constraint", "FLMomentum", "FLProximal", "Report", "Status"]
