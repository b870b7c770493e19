"""The constants of the law: one group for each part, defined in that part's file."""

from dataclasses import dataclass

from .anti_windup import AntiWindupTuning
from .forecast import ForecastTuning
from .gradient_limit import GradientLimitTuning
from .indexed import IndexedTuning
from .infeasibility import InfeasibilityTuning
from .integral import IntegralTuning
from .lag import LagTuning
from .loop_rate import LoopRateTuning
from .missed_steps import MissedStepsTuning
from .noise import NoiseTuning
from .opening import OpeningTuning
from .probe_scales import ProbeScalesTuning
from .probe_schedule import ProbeScheduleTuning
from .proportional import ProportionalTuning
from .reference import ReferenceTuning
from .step_size import StepSizeTuning
from .value_scales import ValueScalesTuning


@dataclass(frozen=True)
class Tuning:
    """To change a constant, pass its group: `Tuning(noise=NoiseTuning(margin=0))`."""

    # The controller.
    loop_rate: LoopRateTuning = LoopRateTuning()
    proportional: ProportionalTuning = ProportionalTuning()
    integral: IntegralTuning = IntegralTuning()
    reference: ReferenceTuning = ReferenceTuning()
    noise: NoiseTuning = NoiseTuning()
    lag: LagTuning = LagTuning()
    # Its safeguards.
    anti_windup: AntiWindupTuning = AntiWindupTuning()
    gradient_limit: GradientLimitTuning = GradientLimitTuning()
    infeasibility: InfeasibilityTuning = InfeasibilityTuning()
    # The scales that its gains are made of.
    probe_schedule: ProbeScheduleTuning = ProbeScheduleTuning()
    probe_scales: ProbeScalesTuning = ProbeScalesTuning()
    value_scales: ValueScalesTuning = ValueScalesTuning()
    step_size: StepSizeTuning = StepSizeTuning()
    # Special cases.
    opening: OpeningTuning = OpeningTuning()
    missed_steps: MissedStepsTuning = MissedStepsTuning()
    forecast: ForecastTuning = ForecastTuning()
    indexed: IndexedTuning = IndexedTuning()
