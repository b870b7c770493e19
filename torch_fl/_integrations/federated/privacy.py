"""Finds Flower's wrappers and mods for differential privacy, which give no sign of themselves."""

import inspect

from flwr.clientapp.mod import LocalDpMod
from flwr.serverapp import strategy

_KINDS = (
    strategy.DifferentialPrivacyClientSideAdaptiveClipping,
    strategy.DifferentialPrivacyClientSideFixedClipping,
    strategy.DifferentialPrivacyServerSideAdaptiveClipping,
    strategy.DifferentialPrivacyServerSideFixedClipping,
    LocalDpMod,
)


def private_caller() -> str | None:
    """The name of the one from which the present call comes, if any."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        is_method = frame.f_code.co_varnames[:1] == ("self",)
        if is_method and isinstance(caller := frame.f_locals.get("self"), _KINDS):
            return type(caller).__name__
    return None
