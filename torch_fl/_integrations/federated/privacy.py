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
    """Return the name of the privacy wrapper or mod from which this call comes, if any."""
    frame = inspect.currentframe()
    while frame is not None:
        is_method = frame.f_code.co_varnames[:1] == ("self",)
        if is_method:
            caller = frame.f_locals.get("self")
            if isinstance(caller, _KINDS):
                return type(caller).__name__
        frame = frame.f_back
    return None
