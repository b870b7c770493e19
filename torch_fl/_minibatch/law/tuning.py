"""Every constant of the law. Memories are in steps; a unit of force pulls as hard as f does."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # Switches, for ablations.
    proportional: float = 1
    own: float = 1
    coupled: float = 1
    foresight: float = 1
    # The error that calls up one unit of force: so many steps' reach, plus so much of the noise.
    steps: float = 0.11
    deviations: float = 2.7
    own_steps: float = 0.4  # the same for the unit that λ gives, which grows where f has no pull
    own_deviations: float = 1.6
    least_decay: float = 1e-3  # of the reach, so that kp stays finite as lr ends
    own_least_decay: float = 0.02  # higher, or λ runs away on a value that can only tend to 0
    saturation: float = 2.2  # of the proportional term, in units of force
    crowding: float = 0.2  # the power of the active entries by which that falls
    low_momentum: float = 0.5  # the loop's gain that is safe with no momentum at all
    stiffest: float = 0.15  # kp G under SGD, as a share of the curvature at which it diverges
    stale_coupling: float = 16  # beyond it, the rows have grown since they were measured
    # The integral term.
    integral: float = 0.36  # its gain, as a share of `gain`
    most_integral: float = 0.1
    damping: float = 0.42  # of 1 − β, under half of what would make the loop unstable
    head_start: float = 0.6  # units of force at which a violated inequality's λ begins
    short_run: float = 300  # steps, in a run whose pace is 1
    slowest: float = 0.25  # pace
    fastest: tuple[float, float, float] = (0.5, 1.0, 2.0)  # while lr rises, stays and decays
    # The reference, which leads in from a far start no faster than the optimizer can follow.
    speed: float = 0.34  # as a share of the reach
    deadline: float = 15  # it falls at least as this power of a linear decay, to arrive in time
    lead: float = 2.0  # deviations by which it may lie outside the value
    # Anti-windup. Forces are in units of the objective's largest gradient.
    ceiling: float = 1000.0
    strain: float = 10.0  # more is unusual, and a soft bound gets no more
    release: float = 0.3  # of λ, in a step that overshoots under strain
    overshoot: float = 0.05  # of the reach, beyond the noise
    leak: float = 0.08  # of λ in a step, for each factor of e by which ‖∇L‖ is too large
    heavy_load: float = 5.0  # too large is this many times ‖∇f‖,
    sudden_load: float = 1.3  # and this many times its own rms
    load_memory: float = 10
    load_jump: float = 0.6  # of a sudden ‖∇L‖, which counts at once
    follow: float = 0.2  # of that rms is the least unit, as Adam's steps are short after a load
    longest_step: float = 16.0  # the most that constraints may lengthen the gradient for long,
    long_move: float = 0.016  # and under SGD less, if a step moves a parameter by more than this
    easing: float = 0.7  # the power of lr's decay by which that limit eases
    surprise: float = 10  # a jump of ‖∇L‖ by this factor shows that the scales are stale
    flat: float = 1e-5  # an objective with less gradient gives no scale
    # Noise, in its standard deviations.
    sure: float = 3.0
    noise_band: float = 2.2  # within it, an inequality's push is symmetric, and so unbiased
    tails: float = 0.4  # its growth with the log of the entries, past `few` of them
    few: float = 100
    spike: float = 3.2  # what the integral takes in beyond the saturation
    margin: float = 1.4  # standard errors of the run's mean, by which inequalities end inside
    margin_growth: float = 0.6  # with the log of the active entries
    significance: float = 0.5  # the squared mean over the variance that counts as half clear
    calm: float = 0.1  # of the gain against noise, where h is not clear of that noise
    rousing: float = 8  # the power of lr's fall by which that gain returns, for the last approach
    noise_memory: float = 8
    mean_memory: float = 30
    presence_memory: float = 100  # also the most steps that one observation makes up for
    forecast_fade: float = 0.95
    # Indexed constraints.
    sample_force: float = 3.0  # a sample pulls on few steps, and beside few others
    sample_own: float = 0.45  # as no neighbour averages out its swings
    sample_integral: float = 0.3  # at most, for each visit
    threshold_rate: float = 0.02  # of the quantile past which samples give way
    # Scales from probes.
    scale_memory: float = 800  # gains that rose as fast as a gradient can vanish would run away
    cohorts: int = 128  # of a constraint; the entries of one share their scales
    sightings: int = 2  # of a gradient before it counts, as the first may be mere rounding
    coupling_rate: float = 0.3
    least_slope: float = 0.01  # of f's mean, which stands in where f does not reach
    far: float = 100  # steps at full speed, from which a growing ∇f is no sign of instability
    unseen_loss: float = 3.0  # a first ‖∇L‖ over this many ‖∇f‖ holds a loss that was added later
    stride_rise: float = 3.0  # a stride changes once it is off by these factors
    stride_fall: float = 2.0
    stride_fade: float = 0.7
    opening: int = 2  # steps before there are gains, in which probes turn the gradient
    near: float = 1e-3  # there, a violation that this move would undo gets less
    probe_gap: int = 32  # the most steps between passes, and between readings of the stride
    close_gap: int = 8  # where steps grow with the gradient, as there stale scales can diverge
    probe_waits: tuple[int, int, int] = (32, 64, 256)  # shared probes, active and idle entries
    # Scales from the values alone.
    value_units: tuple[float, float] = (0.12, 0.4)  # of Δf / Δh, for inequalities and equalities
    trust_steps: float = 250  # in which an equality's unit rises to that
    least_step: float = 0.03  # of the largest violation, as a step that is not taken shows nothing
    peak_memory: float = 400  # of both, or the gain would rise as the control calms h down
    value_ceiling: float = 1e7  # higher, as the unit is only a guess
    value_soft: float = 1e3  # a soft bound's
    # A verdict of infeasibility: a clear violation that stands still under great force.
    window: float = 100  # steps at the peak lr,
    travel: float = 0.2  # or until a parameter can have moved this far, across a plateau
    patience: float = 3  # windows
    negligible: float = 0.01  # of the largest violation so far
    progress: float = 0.1  # of the violation, either way
    headway: tuple[float, float] = (0.05, 0.08)  # or of what the steps can do, inward and outward
    late_exit: float = 0.8  # of it must be left at a window's end
