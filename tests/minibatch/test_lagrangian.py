"""`Lagrangian` on torch's optimizers, in the loops that people write."""

import copy
import math
import pickle
from functools import partial
from pathlib import Path

import pytest
import torch
import torch.distributed.checkpoint as dcp
import transformers
from hypothesis import given
from hypothesis import strategies as st
from lion_pytorch import Lion
from torch import optim
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict

from tests.core.test_precision import Autocast
from tests.shared.every_optimizer import (
    assert_same,
    batch,
    drift,
    fresh,
    network,
    problem,
    train,
    weights,
)
from tests.shared.support import close, tensor, variable
from torch_fl import Constraint, FLAdam, Lagrangian
from torch_fl._minibatch.driver.driver import Driver
from torch_fl._minibatch.driver.step_meter import StepMeter
from torch_fl._minibatch.law.gradient_limit import GradientLimitTuning
from torch_fl._minibatch.law.noise import NoiseTuning
from torch_fl._minibatch.law.proportional import ProportionalTuning
from torch_fl._minibatch.law.tuning import Tuning

SAVED = Path(__file__).parents[1] / "checkpoints" / "format_5_lagrangian.pt"
ADAM, SGD = partial(optim.AdamW, lr=0.01, weight_decay=0), partial(optim.SGD, lr=0.02, momentum=0.9)
ROUNDING = drift("FLAdam")


def start(make=SGD, model=None, **options):
    model = model or network()
    optimizer = make(model.parameters())
    return model, optimizer, Lagrangian(optimizer, **options)


def loop(model, optimizer, lagrangian, steps=12, *, parts=1, factor=None, data=None):
    x, y = data or batch(next(model.parameters()).dtype)
    for _ in range(steps):
        model.zero_grad()
        for chunk in zip(x.chunk(parts), y.chunk(parts), strict=True):
            loss, constraints = problem(model, *chunk)
            (lagrangian(loss, **constraints) * (factor or 1 / parts)).backward()
        for each in optimizer if isinstance(optimizer, list) else [optimizer]:
            each.step()
    return weights(model)


OPTIMIZERS = {
    "SGD": partial(optim.SGD, lr=0.05),
    "Nesterov": partial(SGD, nesterov=True),
    "RMSprop": partial(optim.RMSprop, lr=0.01),
    "Adagrad": partial(optim.Adagrad, lr=0.3),
    "Adadelta": partial(optim.Adadelta, lr=1.0),
    "RAdam": partial(optim.RAdam, lr=0.1),
    "Adafactor": partial(optim.Adafactor, lr=0.01),
    "Lion": partial(Lion, lr=0.03),
    "maximizing": partial(SGD, maximize=True),
}


@pytest.mark.parametrize("name", OPTIMIZERS)
@pytest.mark.long
def test_it_ends_at_the_kkt_point(name):
    x, sign = variable([3, 0, 2]), -1 if name == "maximizing" else 1
    lagrangian = Lagrangian(optimizer := OPTIMIZERS[name]([x]))
    schedule = optim.lr_scheduler.CosineAnnealingLR(optimizer, 1000)
    for _ in range(1000):
        optimizer.zero_grad()
        loss = sign * 0.5 * (x - tensor([2, 2, 0])).square().sum()
        ineq = {"ball": x.square().sum() - 3, "far": x[0] - 50}
        lagrangian(loss, ineq=ineq, eq=x[2] - 1).backward()
        optimizer.step(), schedule.step()
    close(x, [1, 1, 1], 1e-3)
    close(torch.stack(list(lagrangian.multipliers.values())), [0.5, 0, -2], 0.08)
    assert lagrangian.report().status == "ok"


def test_on_adam_it_is_fladam_and_it_takes_an_fladam_too():
    expected = train(*fresh("FLAdam"), 40)
    close(loop(*start(ADAM), 40), expected, ROUNDING)
    model, optimizer, lagrangian = start(partial(FLAdam, lr=0.01))
    close(loop(model, optimizer, lagrangian, 40), expected, ROUNDING)
    assert_same(lagrangian.multipliers, optimizer.multipliers)


@pytest.mark.parametrize("make", [SGD, OPTIMIZERS["Adafactor"], transformers.Adafactor])
def test_a_slack_constraint_leaves_the_optimizers_own_steps(make):
    (model, optimizer, lagrangian), plain = start(make), network()
    slack = lambda loss, **_: lagrangian(loss, ineq=loss - 1e4)
    assert_same(
        loop(model, optimizer, slack), loop(plain, make(plain.parameters()), lambda f, **_: f)
    )


def test_the_scalar_has_the_losss_value_and_the_lagrangians_gradient():
    x = variable([0.01, 0.02])
    lagrangian = Lagrangian(optimizer := optim.SGD([x], 0.01))
    for _ in range(60):
        optimizer.zero_grad()
        lagrangian(-x.sum(), ineq=x).backward()
        optimizer.step()
    optimizer.zero_grad()
    aims = lagrangian._driver.law.entries.setpoint
    scalar = lagrangian(-x.sum(), ineq=Constraint(x, measured=aims))
    scalar /= 4
    scalar.backward()
    close(scalar, -x.sum() / 4), close(x.grad, (lagrangian.multipliers["ineq"] - 1) / 4)
    assert lagrangian.multipliers["ineq"].all()


@given(st.floats(-3, 3), st.integers(1, 5000), st.sampled_from([1, 3, 50]))
def test_the_meter_reads_a_step_of_known_length(power, size, spacing):
    x = torch.randn(size, dtype=torch.float64, requires_grad=True)
    space = Lagrangian(optim.SGD([x], 1))._driver.recorder.space([{"params": [x]}])
    meter = StepMeter(space, [0.1])
    x.data[::spacing] += 10**power * torch.randn(size)[::spacing].sign()
    assert meter.steps_per_lr().item() == pytest.approx(10**power / 0.1)


def test_sgd_is_served_alike_in_any_units():
    scaled = start(partial(SGD, lr=0.02 / 1024))
    close(loop(*scaled[:2], lambda f, **c: scaled[2](1024 * f, **c), 60), loop(*start(), 60), 1e-6)


def test_two_optimizers_equal_one_with_two_groups():
    model = network()
    pair = [ADAM(model[0].parameters()), ADAM(model[2].parameters(), lr=0.003)]
    other = network()
    groups = [{"params": other[0].parameters()}, {"params": other[2].parameters(), "lr": 0.003}]
    expected = loop(other, one := ADAM(groups), Lagrangian(one), 30)
    close(loop(model, pair, Lagrangian(pair), 30), expected, ROUNDING)


@pytest.mark.parametrize("factor", [1 / 3, 1, 64])
def test_micro_batches_are_averaged_however_the_caller_scales_them(factor):
    thrice = tuple(t.repeat(3, 1) for t in batch())
    ours, whole = start(partial(ADAM, eps=1e-16)), start(partial(ADAM, eps=1e-16))
    close(loop(*ours, 30, parts=3, factor=factor, data=thrice), loop(*whole, 30), 1e-4)
    assert vars(ours[2].report()) == pytest.approx(vars(whole[2].report()), abs=1e-3)


@pytest.mark.parametrize("indexed", [False, True])
@pytest.mark.slow
def test_a_constraint_that_one_micro_batch_gives_has_its_true_multiplier(indexed):
    x = variable([0, 0])
    lagrangian = Lagrangian(optimizer := optim.SGD([x], 0.05, 0.5))
    schedule = optim.lr_scheduler.CosineAnnealingLR(optimizer, 400)
    for _ in range(400):
        optimizer.zero_grad()
        for part in range(4):
            cap = Constraint(x - 1, **{"index": [0, 1], "size": 2} if indexed else {})
            (lagrangian((x - 2).square().sum(), ineq=None if part else cap) / 4).backward()
        optimizer.step(), schedule.step()
    close(x, [1, 1], 1e-8), close(lagrangian.multipliers["ineq"], [2, 2], 1e-6)


def test_unobserved_calls_do_not_count_in_the_average():
    x = variable([3.0])
    lagrangian = Lagrangian(optimizer := optim.SGD([x], 0.1))
    for observed in (True, False, True):
        lagrangian(x.sum(), ineq=Constraint(x if observed else 9 * x, observed=observed)).backward()
    optimizer.step()
    assert (lagrangian.report().violation, lagrangian.report().objective) == (3, 3)


def test_validation_and_closures_and_an_abandoned_batch_leave_no_trace():
    model, optimizer, lagrangian = start()

    def closure():
        loss, constraints = problem(model, *batch(size=5))
        lagrangian(loss, **constraints).backward()
        with torch.no_grad():
            loss, constraints = problem(model, *batch(size=7))
            assert lagrangian(loss, **constraints) is loss
        loss, constraints = problem(model, *batch())
        scalar = lagrangian(loss, **constraints)
        optimizer.zero_grad(set_to_none=step % 2)  # after the call, as Lightning does
        scalar.backward()

    for step in range(12):
        optimizer.step(closure) if step % 3 else optimizer.step(closure=closure)
    assert_same(weights(model), loop(*start()))


def scaled_loop(model, optimizers, lagrangian, scaler, boosts):
    statuses = []
    for boost in boosts:
        loss, constraints = problem(model, *batch(torch.float32))
        loss = loss + boost * list(model.parameters())[-1].sum()
        scaler.scale(lagrangian(loss, **constraints)).backward()
        for optimizer in optimizers:
            scaler.step(optimizer)
        scaler.update(), model.zero_grad()
        statuses.append(lagrangian.report().status)
    return statuses


@pytest.mark.parametrize("fused", [False, True])
def test_a_scaler_changes_nothing_and_its_skipped_steps_do_not_count(fused):
    model, optimizer, lagrangian = start(partial(ADAM, fused=fused), network(torch.float32))
    boosts = [0, 0, 0, 1e38, 1e38, 0, 0, 0]
    statuses = scaled_loop(model, [optimizer], lagrangian, torch.amp.GradScaler("cpu"), boosts)
    assert statuses == ["skipped" if boost else "ok" for boost in boosts]
    close(weights(model), loop(*start(ADAM, network(torch.float32)), 6), 1e-5)


def test_an_overflow_in_one_of_two_optimizers_skips_both():
    model = network(torch.float32)
    pair, before = [SGD(model[k].parameters()) for k in (0, 2)], weights(model)
    scaler = torch.amp.GradScaler("cpu")
    assert scaled_loop(model, pair, Lagrangian(pair), scaler, [1e38]) == ["skipped"]
    assert_same(weights(model), before)


def test_probes_that_overflow_in_half_precision_are_scaled_down():
    model, optimizer, lagrangian = start(ADAM, Autocast(torch.float16))
    large = lambda f, ineq, eq: lagrangian(f, eq=1e5 * eq)
    large.report = lagrangian.report
    scaled_loop(model, [optimizer], large, torch.amp.GradScaler("cpu", 256.0), 150 * [0])
    assert lagrangian.report().violation < 0.005 * 1e5


def test_a_nan_that_a_scaler_would_hide_draws_a_warning():
    model, optimizer, lagrangian = start(ADAM, network(torch.float32))
    spoilt = lambda f, ineq, eq: lagrangian(f, eq=eq * math.nan)
    spoilt.report = lagrangian.report
    with pytest.warns(RuntimeWarning, match="skipped.*value of constraint 'eq'"):
        scaled_loop(model, [optimizer], spoilt, torch.amp.GradScaler("cpu"), [0])


@pytest.mark.parametrize("nonfinite", ["raise", "skip"])
@pytest.mark.parametrize("parts", [1, 2])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda h: Constraint(h, measured=math.inf), "value of constraint 'eq'"),
        (lambda h: h * math.nan, "value of constraint 'eq'"),
        (lambda h: (h - h.detach()).abs().sqrt(), "gradient of the loss or of constraint 'eq'"),
    ],
)
def test_a_nan_changes_nothing(nonfinite, parts, spoil, message):
    model, optimizer, lagrangian = start(nonfinite=nonfinite)
    before, state = loop(model, optimizer, lagrangian, 6), copy.deepcopy(optimizer.state_dict())
    spoilt = partial(loop, model, optimizer, lambda f, ineq, eq: lagrangian(f, eq=spoil(eq)), 1)
    if nonfinite == "raise":
        with pytest.raises(ValueError, match=message):
            spoilt(parts=parts)
    else:
        spoilt(parts=parts)
    assert lagrangian.report().status == "skipped"
    assert_same([weights(model), optimizer.state_dict()], [before, state])
    assert_same(loop(model, optimizer, lagrangian, 6), loop(*start()))


def test_a_scalar_that_was_never_backpropagated():
    model, optimizer, lagrangian = start()
    with pytest.raises(RuntimeError, match="never backpropagated"):
        loop(model, optimizer, lambda loss, **c: (lagrangian(loss, **c), loss)[1])
    assert_same(weights(model), weights(network()))
    with pytest.raises(RuntimeError, match="never backpropagated.*no_grad"):
        loop(model, optimizer, lambda loss, **c: [lagrangian(loss, **c) for _ in "ab"][1])
    assert_same(weights(model), weights(network()))
    assert not lagrangian.summary().met
    assert_same(loop(model, optimizer, lagrangian), loop(*start()))


@pytest.mark.parametrize("zeroes", [True, False])
def test_steps_that_are_never_heard(zeroes):
    model, _, lagrangian = start()
    model.zero_grad = model.zero_grad if zeroes else lambda: None
    with pytest.raises(RuntimeError, match="no step of this optimizer is heard"):
        loop(model, optim.SGD(model.parameters(), 1e-4), lagrangian, 3 if zeroes else 128)


def test_what_it_cannot_serve_is_refused_by_name():
    class Twice(optim.SGD):
        def step(self, closure=None):
            closure(), closure()

    params = list(network().parameters())
    for given_one, error, message in [
        (optim.LBFGS(params), TypeError, "cannot serve LBFGS.*FLQuasiNewton"),
        (fresh("FLProximal")[1], TypeError, "FLProximal keeps multipliers"),
        (network(), TypeError, "not Sequential"),
        ([], TypeError, "needs a torch optimizer"),
        ([SGD(params), ADAM(params)], ValueError, "in two"),
    ]:
        with pytest.raises(error, match=message):
            Lagrangian(given_one)
    with pytest.raises(ValueError, match="nonfinite"):
        Lagrangian(SGD(params), nonfinite="ignore")
    Lagrangian(twice := Twice(params))
    with pytest.raises(TypeError, match="cannot serve Twice"):
        twice.step(lambda: None)


def test_a_subclass_whose_hooks_fire_twice_and_a_second_lagrangian():
    class Wrapped(optim.SGD):
        def step(self, closure=None):
            return super().step(closure)

    SGD(network().parameters())  # torch adds the hooks to a class when it makes its first instance
    model, optimizer, older = start(partial(Wrapped, lr=0.02, momentum=0.9))
    assert_same(loop(model, optimizer, Lagrangian(optimizer)), loop(*start()))
    with pytest.raises(RuntimeError, match="newer Lagrangian"):
        loop(model, optimizer, older)


class Deaf(optim.SGD):
    """Loads without torch's hooks, as some 8-bit optimizers do."""

    def load_state_dict(self, state_dict):
        hooks = {key: value for key, value in vars(self).items() if "load_state_dict" in key}
        vars(self).update({key: {} for key in hooks})
        super().load_state_dict(state_dict)
        vars(self).update(hooks)


@pytest.mark.parametrize("steps", [3, 11])
@pytest.mark.parametrize("way", ["optimizer", "loaded first", "no hooks", "own", "pickle", "copy"])
def test_a_resumed_run_continues_bit_for_bit(way, steps, tmp_path):
    whole = model, optimizer, lagrangian = start()
    loop(*whole, steps)
    torch.save([optimizer.state_dict(), lagrangian.state_dict()], tmp_path / "saved.pt")
    saved, own = torch.load(tmp_path / "saved.pt", weights_only=True)
    other = start(partial(Deaf, lr=9) if way == "no hooks" else SGD, copy.deepcopy(model))
    if way == "loaded first":
        (later := SGD(other[0].parameters())).load_state_dict(saved)
        other = other[0], later, Lagrangian(later)
    elif way in ("pickle", "copy"):
        other = copy.deepcopy(whole) if way == "copy" else pickle.loads(pickle.dumps(whole))
    elif way == "own":
        del saved["param_groups"][0]["torch_fl"]
        other[1].load_state_dict(saved), other[2].load_state_dict(own)
    else:
        other[1].load_state_dict(saved)
    assert_same(other[2].multipliers, lagrangian.multipliers)
    assert_same(loop(*other), loop(*whole))


@pytest.mark.parametrize("flatten", [False, True])
@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_distributed_checkpoint(flatten, tmp_path):
    options, first, second = (
        StateDictOptions(flatten_optimizer_state_dict=flatten),
        start(),
        start(),
    )
    state = lambda run: dict(zip("mo", get_state_dict(*run[:2], options=options), strict=True))
    loop(*first, 6), first[1].zero_grad()
    dcp.save(state(first), checkpoint_id=tmp_path)
    dcp.load(loaded := state(second), checkpoint_id=tmp_path)
    both = {"model_state_dict": loaded["m"], "optim_state_dict": loaded["o"]}
    set_state_dict(*second[:2], **both, options=options)
    assert_same(loop(*second, 6), loop(*start()))


def test_another_models_checkpoint_is_refused_with_nothing_changed():
    loop(*(run := start()))
    before = copy.deepcopy(run[1].state_dict())
    wider = torch.nn.Sequential(torch.nn.Linear(4, 6), torch.nn.Linear(6, 2))
    with pytest.raises(ValueError, match="another model"):
        run[1].load_state_dict(start(model=wider)[1].state_dict())
    with pytest.raises(ValueError, match="not saved by a Lagrangian"):
        run[2].load_state_dict(before)
    assert_same(run[1].state_dict(), before)


@pytest.mark.parametrize("version", [3, 4, 5])
def test_the_saved_checkpoint_and_pickle_load_whole(version, monkeypatch):
    if version == 3:  # its next steps were taken under these constants
        earlier = Tuning(
            gradient_limit=GradientLimitTuning(sgd_curvature_share=float("inf")),
            proportional=ProportionalTuning(multiplier_deviations=1),
            noise=NoiseTuning(min_gain_share=1),
        )
        monkeypatch.setattr(Driver, "tuning", earlier)
    saved, run = torch.load(SAVED.with_name(f"format_{version}_lagrangian.pt")), start()
    run[0].load_state_dict(saved["model"]), run[1].load_state_dict(saved["optimizer"])
    for each in (run, pickle.loads(saved["pickle"])):
        assert_same(each[2].multipliers, saved["multipliers"])
        close(loop(*each, 2), saved["two steps later"], ROUNDING)


@pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor that is not a leaf")
def test_a_compiled_training_step():
    torch.compiler.reset()
    run = start()
    data = batch()
    step = torch.compile(lambda: loop(*run, 1, data=data), backend="aot_eager")
    ends = [step() for _ in range(4)]
    close(ends[-1], loop(*start(), 4))


if __name__ == "__main__":  # writes the sample of a new format version
    loop(*(run := start()))
    sample = {"model": run[0].state_dict(), "optimizer": run[1].state_dict()}
    sample = copy.deepcopy(sample) | {
        "multipliers": run[2].multipliers,
        "pickle": pickle.dumps(run),
    }
    with SAVED.open("xb") as file:
        torch.save(sample | {"two steps later": loop(*run, 2)}, file)
