"""`summary()` against the true values, and the number to monitor in the tools that read one."""

import contextvars
import copy
import gc
import warnings

import lightning
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import optim

from tests.shared.every_optimizer import TABLE, assert_same, enough, every, fresh, train
from tests.shared.support import close, cosine, run, tensor, variable
from torch_fl import Constraint, FLAdam, Lagrangian
from torch_fl._core.constraints.layout import Block, layout_of
from torch_fl._core.optimizer.run import Run
from torch_fl._core.summary.estimate import Estimate
from torch_fl._core.summary.ranking import ranked
from torch_fl._core.summary.watch import Watch

NOISE = 0.3


def noisy_steps(lr, steps, is_decaying):
    """Twenty variables, each held at or under 1 by a noisy value. The truth is x - 1."""
    x = variable([0.0] * 20)
    lagrangian = Lagrangian(optimizer := optim.Adam([x], lr))
    schedule = optim.lr_scheduler.CosineAnnealingLR(optimizer, steps, lr * (not is_decaying))
    for step in range(steps):
        optimizer.zero_grad()
        loss = (x - 2 + torch.randn_like(x)).square().sum()
        lagrangian(loss, ineq=x - 1 + NOISE * torch.randn_like(x)).backward()
        optimizer.step(), schedule.step()
        if step % 50 == 49:
            yield x.detach() - 1, lagrangian.summary()


@pytest.mark.parametrize("lr", [0.003, 0.03])
@pytest.mark.parametrize("is_decaying", [False, True])
@pytest.mark.long
def test_the_truth_is_within_three_errors_which_are_well_under_the_noise(lr, is_decaying):
    found = [(truth, own["ineq"]) for truth, own in noisy_steps(lr, 1000, is_decaying)]
    covered = torch.cat([(truth - own.mean).abs() <= 3 * own.error for truth, own in found])
    assert covered.double().mean() >= 0.9
    assert found[-1][1].error.median() < NOISE / 2
    assert found[-1][1].violated.sum() <= 1


def test_under_a_decaying_rate_inequalities_end_inside():
    *_, (truth, summary) = noisy_steps(0.02, 1000, True)
    assert (truth <= 0).sum() >= 18 and truth.min() > -0.15
    assert not summary.met and "as a healthy run does" in str(summary)
    close(summary["ineq"].multiplier.mean(), 2, 0.3)


@given(st.floats(-3, 3), st.floats(-0.1, 0.1), st.integers(0, 1000))
def test_an_estimate_covers_a_value_that_drifts(power, drift, seed):
    rng, estimate, unit = np.random.default_rng(seed), Estimate.blank(100), 10**power
    for step in range(150):
        estimate.note(unit * (drift * step + rng.normal(size=100)), np.ones(100, bool), True)
    mean, error = estimate.best()
    assert (np.abs(mean - unit * drift * step) <= 3 * error).mean() >= 0.9
    assert np.median(error) < 0.8 * unit


def test_a_rare_spike_is_not_taken_for_a_violation():
    rng, estimate, alarms = np.random.default_rng(0), Estimate.blank(200), []
    for _ in range(400):
        estimate.note(rng.lognormal(0, 1.5, 200) - np.exp(1.5**2 / 2), np.ones(200, bool), True)
        mean, error = estimate.best()
        alarms.append(mean > 3 * error)
    assert np.mean(alarms[100:]) < 0.004


@every
@pytest.mark.long
def test_on_every_optimizer_it_tells_an_unmet_bound_from_a_met_one(name):
    x = variable([3, 2])
    optimizer = TABLE[name]([x], **({"prox": None} if name == "PIPGD" else {}))
    assert not optimizer.summary() and not optimizer.summary().met
    problem = {"ineq": lambda: {"caps": (x - tensor([1, 50]))[None]}, "eq": lambda: x[1] + 1}
    run(optimizer, lambda: (x - 2).square().sum() / 2, **problem)
    assert optimizer.summary()["caps"].violated.tolist() == [[True, False]]
    assert optimizer.summary().violation == 3 and "2 broken" in str(optimizer.summary())
    run(optimizer, lambda: (x - 2).square().sum() / 2, **problem, steps=enough(name, 1200))
    summary = optimizer.summary()
    assert not summary.met and 1e10 < summary.score(7) < summary.score(8) < 2e10
    assert summary.violation == 0 and "healthy" in str(summary) and "enforce" in str(summary)
    close(summary["caps"].mean, [[0, -51]], 1e-4)
    close(summary["eq"].multiplier, 3, 1e-3)


@every
def test_it_survives_a_checkpoint(name):
    (model, optimizer), (_, other) = fresh(name), fresh(name)
    train(model, optimizer, 12)
    other.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    assert_same(other.summary().scalars(), optimizer.summary().scalars())
    assert_same(vars(other.summary()["limits"]), vars(optimizer.summary()["limits"]))


def test_entries_that_are_never_observed_or_indexed():
    x = variable([0.0] * 4)
    optimizer = FLAdam([x], 0.01)
    ineq = lambda: {
        "masked": Constraint(1 - x[:2], observed=torch.tensor([True, False])),
        "indexed": Constraint(tensor([1, -1]) - x[2:], index=[4, 0], size=6),
    }
    run(optimizer, lambda: x @ x, ineq=ineq, steps=5)
    masked, indexed = map(optimizer.summary().get, ("masked", "indexed"))
    assert masked.mean.isnan().tolist() == [False, True] and masked.violated.tolist() == [1, 0]
    assert indexed.violated.nonzero().tolist() == [[4]] and indexed.mean.isnan().sum() == 4
    assert "5 unobserved" in str(optimizer.summary())


def test_scalars_and_the_picture(tmp_path):
    x = variable([0.0] * 30)
    optimizer = FLAdam([x], 0.02)
    cosine(optimizer, 400, lambda: ((x - 2).square().sum(), {"ineq": x[1:] - 1, "eq": x[0] + 1}))
    scalars = optimizer.summary().scalars()
    assert all(type(number) is float for number in scalars.values())
    assert (
        scalars["score"] == optimizer.summary().score(scalars["objective"])
        and scalars["eq/multiplier"] > 5
    )
    values, multipliers = optimizer.summary().plot(tmp_path / "run.png").axes[2:]
    steps, path = values.lines[0].get_data()
    assert steps[0] == 1 and steps[-1] > 390 and path[0] == 1 and abs(path[-1]) < 0.02
    assert multipliers.lines[0].get_ydata()[-1] == pytest.approx(6, abs=0.3)
    assert (tmp_path / "run.png").stat().st_size > 10_000


def test_the_plot_leaves_out_samples_that_were_never_seen():
    x, ids = variable([0.0]), torch.arange(2)
    each = lambda: Constraint(x - tensor([3, 5]), index=ids, size=20)
    run(optimizer := FLAdam([x]), lambda: x @ x, ineq=each, steps=3)
    highest, lowest, _ = optimizer.summary().plot().axes[0].lines
    close(highest.get_ydata(), [-3] * 3), close(lowest.get_ydata(), [-5] * 3)


def test_a_decaying_run_that_ends_far_outside_says_so():
    x = variable([0.0])
    with pytest.warns(RuntimeWarning, match="lr is nearly 0, with constraint 'eq' outside"):
        cosine(optimizer := FLAdam([x], 1e-3), 200, lambda: (x @ x, {"eq": x - 5}))
    assert optimizer.report().status == "violated" and not optimizer.summary().met


@pytest.mark.parametrize("is_wrapped", [False, True])
def test_that_warning_names_each_bound_and_the_users_line(is_wrapped):
    x = variable([0.0])
    optimizer = torch.optim.Adam([x], 1e-3) if is_wrapped else FLAdam([x], 1e-3)
    lagrangian = Lagrangian(optimizer)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 150)
    with pytest.warns(RuntimeWarning, match="'a', 'b' outside their bounds") as caught:
        for _ in range(150):
            optimizer.zero_grad()
            lagrangian(x @ x, ineq={"a": 5 - x, "b": 6 - x}).backward()
            optimizer.step(), scheduler.step()
    assert [warning.filename for warning in caught] == [__file__]


def test_a_names_estimate_is_its_own_whatever_names_come_and_go():
    values = np.random.default_rng(0).normal(size=(60, 3))
    watch, alone = Watch(), {name: Estimate.blank(1) for name in "abc"}
    records = dict.fromkeys("abc", {"multiplier": np.zeros(1)})
    for names, row in zip(5 * ["ab", "ab", "ba", "", "c", "abc"] * 2, values, strict=True):
        layout = layout_of(tuple(Block(name, (1,), False, 1, None) for name in names))
        watch.note(layout, 0, row[: len(names)], row[: len(names)] < 1, records, True)
        for name, value in zip(names, row[:, None], strict=False):
            alone[name].note(value, value < 1, True)
    np.testing.assert_equal(*({n: vars(own[n]) for n in "abc"} for own in (watch.estimates, alone)))


@pytest.mark.parametrize(
    ("target", "asks", "is_told"), [(5, 0, True), (5, 1, False), (0, 0, False)]
)
def test_any_other_is_logged_as_its_optimizer_goes(target, asks, is_told, caplog):
    gc.collect(), caplog.clear()
    x = variable([0.0])
    run(optimizer := FLAdam([x], 1e-3), lambda: x @ x, ineq=lambda: target - x, steps=30)
    if asks:
        optimizer.summary()
    del optimizer
    gc.collect()
    assert ("a run has ended with constraint 'ineq' outside" in caplog.text) == is_told


def test_that_log_sets_no_variable_in_the_context_that_the_collector_interrupts(monkeypatch):
    """Python 3.11 can crash if it does."""
    variable_set = contextvars.ContextVar("set", default=False)
    calls = []
    monkeypatch.setattr(Run, "_take_leave", lambda _: calls.append(variable_set.set(True)))
    FLAdam([variable([0.0])])
    gc.collect()
    assert calls
    assert not variable_set.get()


@given(*2 * [st.floats(-1e9, 1e9)], *2 * [st.floats(1e-9, 1e9)])
def test_the_score_ranks_the_bounds_first(loss, other, violation, worse):
    assert ranked(loss, 0) == loss < ranked(other, violation) <= ranked(loss, violation + worse)


def distortion(bits):
    return (4**-bits).mean()


@pytest.mark.slow
def test_a_plateau_scheduler_on_the_score_lets_the_loss_rise():
    ends = {}
    for watched in ("objective", "score"):
        bits = variable([4.0] * 8)
        lagrangian = Lagrangian(optimizer := optim.Adam([bits], 0.02))
        schedule = optim.lr_scheduler.ReduceLROnPlateau(optimizer, patience=3)
        with warnings.catch_warnings(action="ignore" if watched == "objective" else "error"):
            for step in range(1, 1201):
                optimizer.zero_grad()
                lagrangian(distortion(bits), ineq=bits.mean() - 1).backward()
                optimizer.step()
                if step % 20 == 0:
                    schedule.step(lagrangian.summary().scalars()[watched])
        ends[watched] = bits.mean().item()
    assert ends["score"] == pytest.approx(1, abs=0.005) and ends["objective"] > 1.1


class Quantizer(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.bits = torch.nn.Parameter(torch.full((8,), 4.0))

    def configure_optimizers(self):
        self.lagrangian = Lagrangian(optimizer := optim.Adam(self.parameters(), 0.05))
        return optimizer

    def training_step(self, _):
        return self.lagrangian(distortion(self.bits), ineq=self.bits.mean() - 1)

    def on_train_epoch_end(self):
        self.log("score", self.lagrangian.summary().score())


@pytest.mark.filterwarnings("ignore::lightning.fabric.utilities.warnings.PossibleUserWarning")
def test_lightning_keeps_a_checkpoint_that_meets_the_bound_and_stops_no_sooner(tmp_path):
    callbacks = lightning.pytorch.callbacks
    best, stop = (
        callbacks.ModelCheckpoint(tmp_path, monitor="score"),
        callbacks.EarlyStopping("score"),
    )
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    trainer = lightning.Trainer(accelerator="cpu", max_epochs=30, callbacks=[best, stop], **quiet)
    trainer.fit(Quantizer(), torch.utils.data.DataLoader(range(20)))
    kept = torch.load(best.best_model_path)["state_dict"]["bits"].mean().item()
    assert 0.85 < kept <= 1.01
