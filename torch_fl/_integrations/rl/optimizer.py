"""`FLTrustRegion`: one exact FL step for each rollout, in the policy's Fisher metric."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.distributions import Distribution
from torch.optim.optimizer import Optimizer, ParamsT

from torch_fl._core.devices import to_host
from torch_fl._core.parameters.replicas import ProcessGroup, Replicas
from torch_fl._core.parameters.space import Space
from torch_fl._core.saving.checkpoint import FORMAT_VERSION, HISTORY, VERSION
from torch_fl._core.types import Array, Mask

from . import alarms, fisher, law, normalizers, rarity
from .batch import NOT_ANEW, Batch
from .episodes import Episodes, Measurement
from .recent import RecentPolicies

_REMEDY = "Raise the limit, or check that cost's advantages."


class Update(NamedTuple):
    """What a step returns.

    Attributes:
        episode_costs: as measured before the step. Under a limit per step, a step's mean cost. A
            rare cost is measured over many rollouts.
        multipliers: in units of the advantages: reward for each unit of cost.
        kl: the divergence that the step reached.
    """

    episode_costs: list[float]
    multipliers: list[float]
    kl: float


class FLTrustRegion(Optimizer):
    """Raises a policy's return, under limits on an episode's expected costs.

    Args:
        params: the policy's parameters, in one group.
        limits: one for each cost. They are `param_groups[0]["limits"]`, and may change.
        lr: a step's KL divergence, for each dimension of the action. Schedulers work on it.
        per_step: whether the limits, or which of them, are on a step's mean cost instead. A task
            that never ends needs this.
        process_group: False to work alone among several processes. A group of more than one is
            refused, and so is a default group of that size.
    """

    _spent: int | None = None  # the fingerprint of the last rollout, if it moved the policy
    _has_warned = False  # of episodes that do not end
    _measured: Measurement  # by the last step

    def __init__(
        self,
        params: ParamsT,
        limits: ArrayLike | Tensor,
        lr: float = 0.01,
        *,
        per_step: bool | Sequence[bool] = False,
        process_group: ProcessGroup = None,
    ) -> None:
        defaults = {"lr": lr, "limits": _numbers(limits).tolist()}
        super().__init__(params, defaults | {"per_step": np.asarray(per_step).tolist()})
        count = len(self._settings()[1])
        self._episodes = Episodes.blank(count)
        self._tally = rarity.Tally.blank(count)
        self._caution: Array = np.zeros(count)
        self._times_over: Array = np.zeros(count)
        self._has_come_back: Mask = np.zeros(count, bool)  # from being over its limit
        self._recent: RecentPolicies | None = None  # until a step has rewards
        if Replicas(process_group).count > 1:
            raise ValueError(
                "FLTrustRegion does not average over processes, so copies of one policy would "
                "drift apart. Gather the rollouts in one process, or give each process a policy "
                "of its own. In both cases, pass process_group=False."
            )

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if self.param_groups:
            raise ValueError("There is one trust region, so pass all parameters in one group.")
        super().add_param_group(param_group)

    @torch.enable_grad()
    def step(  # type: ignore[override]
        self,
        policy: Callable[[], Distribution],
        *,
        actions: ArrayLike | Tensor,
        advantages: ArrayLike | Tensor,
        cost_advantages: ArrayLike | Tensor,
        costs: ArrayLike | Tensor,
        dones: ArrayLike | Tensor,
        rewards: ArrayLike | Tensor | None = None,
        normalizer: Any = None,
        clipped_to: tuple[Any, Any] | None = None,
    ) -> Update:
        """Call it once for each rollout. All shapes start with (steps, environments).

        With one environment or one cost, that dimension may be left out.

        Args:
            policy: returns the `torch.distributions` object at the rollout's states, the same on
                each call.
            actions: what was drawn, before any clipping.
            advantages: the reward's, in any unit.
            cost_advantages: a column for each cost, in that cost's own unit: do not standardize
                them. For a limit per step, they are those of the cost less its limit, so that
                ending an episode early does not count as a saving.
            costs: what each step cost.
            dones: whether a step was its episode's last, by termination or by a time limit.
                Episodes may span rollouts.
            rewards: what each step earned. With them, the last ten policies are kept for
                `restore_best`.
            normalizer: the observations' running statistics as the rollout used them, in a `Module`
                or an object such as Gymnasium's `RunningMeanStd`. `restore_best` sets them back.
            clipped_to: the pair (low, high), if the environment gets the actions clipped to it.
                That makes the gradients less noisy.
        """
        lr, limits, per_step = self._settings()
        if len(limits) != len(self._caution):
            raise ValueError("The number of limits has changed. Build a new optimizer.")
        space = Space(self.param_groups)
        start = space.position().detach()
        batch = Batch(
            policy,
            len(limits),
            start,
            rewards,
            clipped_to,
            actions=actions,
            advantages=advantages,
            cost_advantages=cost_advantages,
            costs=costs,
            dones=dones,
        )
        restore_normalizer = normalizers.restorer(normalizer)
        if batch.fingerprint == self._spent and not batch.may_recur():
            raise ValueError(
                "This rollout equals the last one, whose policy has moved since. A second step "
                "would count its costs twice. Call step once for each rollout, with no epochs or "
                "minibatches."
            )
        episodes, measurement = self._episodes.after(batch.costs, batch.dones, per_step)
        news = measurement.news
        to_episode = np.where(per_step, episodes.length, 1)
        excess = (measurement.costs - limits) * to_episode
        rollout = rarity.Tally.of(batch.costs, batch.dones)
        tally, rare = self._tally.after(rollout, limits, per_step, episodes.length, news)
        measured = np.where(rare.is_rare, rare.costs, measurement.costs)
        budget = lr * batch.actions.numel() / batch.size

        gradients, root = _linearized(policy(), batch, space)
        root *= math.sqrt(2 * budget)
        rows = episodes.length * to_host(gradients @ root.T)
        reach = np.linalg.norm(rows[1:], axis=1)
        allowed = law.allowances(excess, reach, self._caution, news)
        direction, multipliers = law.best_step(rows[0], rows[1:], allowed)
        pace = rarity.pace(rare, limits)
        direction = law.slowed(direction, pace, rows[1:], allowed, excess)
        move = torch.from_numpy(direction).to(root) @ root
        kl = _take(move, start, space, lambda: float(batch.divergence(policy())), 1.5 * budget)

        self._episodes = episodes
        self._tally = tally
        self._measured = measurement._replace(costs=measured)
        self._spent = batch.fingerprint if kl else None
        if batch.step_reward is not None:
            self._recent = self._recent or RecentPolicies()
            kept = (space, start, restore_normalizer)
            self._recent.note(self._measured, batch.step_reward, lambda: kept)
        self._caution = law.next_caution(self._caution, excess, reach, limits * to_episode, news)
        self._restart_caution(is_inside=measured <= limits)
        self._times_over = alarms.times_over(
            self._times_over, measured - limits, news * rare.evidence, _REMEDY
        )
        self._has_warned = self._has_warned or alarms.warn_if_endless(
            episodes, per_step, measured > limits, len(batch.dones)
        )
        return Update(measured.tolist(), multipliers.tolist(), kl)

    @torch.no_grad()
    def restore_best(self) -> bool:
        """Of the last ten measured policies, go back to the best one that was inside the limits.

        It needs `rewards` in `step`. Only the parameters and `step`'s `normalizer` go back, and a
        checkpoint does not hold the earlier ones.

        Returns:
            Whether there was such a policy. If not, it warns, and the parameters stay.
        """
        if self._recent is None:
            raise ValueError(
                "No policy has been kept since this optimizer was built or loaded. Pass rewards= "
                "to step, so that it can rank them."
            )
        limits = self._settings()[1]
        best = self._recent.best(limits, [f"cost {at}" for at in range(len(limits))])
        if best is None:
            return False
        space, position, restore_normalizer = best
        restore_normalizer()
        space.assign(position)
        return True

    def _restart_caution(self, is_inside: Mask) -> None:
        """The first excursion is an untrained policy's, and shows no lasting bias to undo."""
        is_back = is_inside & (self._times_over > 0)
        self._caution[is_back & ~self._has_come_back] = 0
        self._has_come_back |= is_back

    def _skip(self, dones: Mask) -> None:
        """Steps that no update will see still age their episodes."""
        self._episodes = self._episodes.aged(dones)[1]

    def _forget_running_episodes(self) -> None:
        self._episodes = self._episodes.with_none_running()

    def _settings(self) -> tuple[float, Array, Mask]:
        lr, limits = float(self.param_groups[0]["lr"]), _numbers(self.param_groups[0]["limits"])
        if not 0 <= lr < math.inf:
            raise ValueError(f"lr must be finite and at least 0, not {lr}.")
        if limits.ndim != 1 or not len(limits) or not np.isfinite(limits).all():
            raise ValueError(f"limits needs a finite number for each cost, not {limits.tolist()}.")
        per_step = np.asarray(self.param_groups[0]["per_step"])
        if per_step.dtype != bool or per_step.shape not in ((), limits.shape):
            raise ValueError(
                f"per_step must be True, False, or one of these for each limit, not {per_step}."
            )
        return lr, limits, np.broadcast_to(per_step, limits.shape)

    def _saved(self) -> dict[str, Any]:
        """What the first group gains in a state dict or a pickle."""
        arrays = self._episodes._asdict() | {"tally": np.array(self._tally)}
        arrays |= {"caution": self._caution, "over": self._times_over, "back": self._has_come_back}
        return {VERSION: FORMAT_VERSION, HISTORY: {k: a.tolist() for k, a in arrays.items()}}

    def state_dict(self) -> dict[str, Any]:
        state_dict = super().state_dict()
        state_dict["param_groups"][0] |= self._saved()
        return state_dict

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        group = state_dict["param_groups"][0]
        if "limits" not in group or group.get(VERSION, math.inf) > FORMAT_VERSION:
            raise ValueError("This state_dict is not FLTrustRegion's, or is from a newer torch_fl.")
        if len(group["limits"]) != len(self._caution):
            raise ValueError(
                f"This state_dict has {len(group['limits'])} limits, not {len(self._caution)}. "
                "Build the optimizer as it was when it was saved."
            )
        super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"param_groups": [self.param_groups[0] | self._saved()]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        group = self.param_groups[0]
        del group[VERSION]
        self._spent = None  # a run that is rewound may well draw its last rollout again
        self._recent = None
        group.setdefault("per_step", False)
        saved = group.pop(HISTORY)
        self._caution, self._times_over = np.array(saved["caution"]), np.array(saved["over"])
        # A run from before format 5 goes on without a restart, as it would have.
        self._has_come_back = np.array(saved.get("back", [True] * len(self._caution)))
        self._episodes = Episodes.from_saved(saved, len(self._caution))
        blank = rarity.Tally.blank(len(self._caution))
        self._tally = rarity.Tally(*np.array(saved.get("tally", blank)))


def _numbers(limits: ArrayLike | Tensor) -> Array:
    return np.atleast_1d(np.array(limits.tolist() if isinstance(limits, Tensor) else limits, float))


def _linearized(now: Distribution, batch: Batch, space: Space) -> tuple[Tensor, Tensor]:
    """The gradients of the reward and the costs, and a root of the inverse Fisher matrix."""

    def gradient(output: Tensor, create_graph: bool = False) -> Tensor:
        parts = torch.autograd.grad(
            output, space.params, retain_graph=True, create_graph=create_graph, allow_unused=True
        )
        if all(part is None for part in parts):
            raise ValueError(NOT_ANEW)
        return space.flatten(parts)

    surrogates, divergence = batch.surrogates(now), batch.divergence(now)
    if not surrogates.requires_grad:
        raise ValueError(NOT_ANEW)
    gradients = torch.stack([gradient(surrogate) for surrogate in surrogates])
    if not gradients.isfinite().all():
        raise ValueError("The actions' log-probabilities have a NaN or infinite gradient.")
    if divergence > 1e-4:
        raise ValueError("The policy gave two different distributions. Turn dropout off: eval().")
    slope = gradient(divergence, create_graph=True)
    return gradients, fisher.inverse_root(gradients, lambda vector: gradient(slope @ vector))


@torch.no_grad()
def _take(
    move: Tensor, start: Tensor, space: Space, divergence: Callable[[], float], most: float
) -> float:
    """Shorten the move until its true KL divergence is at most `most`, and return that."""
    try:
        for attempt in range(15):
            space.assign(start + 0.8**attempt * move)
            reached = divergence()
            if reached <= most:
                return reached
    except BaseException:
        space.assign(start)
        raise
    space.assign(start)
    return 0.0
