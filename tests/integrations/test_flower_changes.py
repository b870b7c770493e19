"""Both strategies as clients come and go, with odd buffers, and in Flower's wrappers and mods."""

from helpers import local_flower  # noqa: F401  # isort: skip

import logging
import pickle
import random
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from tests.shared.support import close, tensor

pytest.importorskip("flwr", reason="needs scripts/test.sh --full")

from flwr.app import ArrayRecord, Error, Message, MetricRecord  # noqa: E402
from flwr.clientapp.mod import LocalDpMod, arrays_size_mod  # noqa: E402
from flwr.serverapp import strategy as flowers  # noqa: E402
from harness.in_process import InProcess  # noqa: E402

from tests.integrations.test_flower_averaging import client, path  # noqa: E402
from torch_fl import FLProximal  # noqa: E402
from torch_fl.flower import FLFedAvg, FLStrategy, local_reply, reply  # noqa: E402

logging.getLogger("flwr").setLevel(logging.WARNING)
OPTIMA = [0, 0, 0, 1, 3]
ALONE = {"fraction_evaluate": 0, "min_train_nodes": 1, "min_available_nodes": 1}


class Scalar(nn.Module):
    def __init__(self, start=0.0):
        super().__init__()
        self.w = nn.Parameter(tensor([start]))
        self.register_buffer("mask", torch.tensor([0, -torch.inf, torch.inf, torch.nan]))
        self.register_buffer("least", tensor(torch.inf))
        self.register_buffer("seen", torch.zeros(5, dtype=torch.bool))
        self.register_buffer("ids", torch.tensor([2**62 + 1, -7]))
        self.register_buffer("left", torch.tensor(200, dtype=torch.uint8))


def loss(model, node):
    return (model.w - OPTIMA[node % 5]).square().sum()


def local(node, message, new=Scalar, named=True):
    @torch.no_grad()
    def train(model):
        model.w += 0.2 * (OPTIMA[node % 5] - model.w)
        if isinstance(model, Scalar):
            model.least.clamp_(max=node), model.seen[node % 5].fill_(True), model.left.sub_(1)

    name = node % 5 if named else None
    return local_reply(message, new(), lambda m: loss(m, node), train, 10, name)


def run(strategy, schedule, answer=local, model=None):
    """`schedule` has each round's nodes. Returns the model after each round, and the result."""
    random.seed(0)
    grid, seen = InProcess(answer, 0), []

    def between(number, arrays):
        grid.nodes = list(schedule[min(number, len(schedule) - 1)])
        seen.append(arrays.to_torch_state_dict())

    start = ArrayRecord((model or Scalar()).state_dict())
    return seen, strategy.start(grid, start, len(schedule), evaluate_fn=between)


@pytest.mark.parametrize("way", ["disconnects", "times out", "fails"])
@pytest.mark.parametrize("named", [False, True])
@pytest.mark.slow
def test_a_client_that_leaves_does_not_switch_the_bound_off(way, named):
    def answer(node, message):
        if node < 4 or message.content["config"]["server-round"] == 1:
            return local(node, message, named=named)
        return Message(Error(1, "gone"), reply_to=message) if way == "fails" else None

    schedule = [range(5)] + 200 * [range(4 if way == "disconnects" else 5)]
    seen, result = run(FLFedAvg(gap=0.1, **ALONE), schedule, answer)
    gap = lambda w: 0.75 * ((1 - w) ** 2 - w**2)
    close(gap(seen[-1]["w"]), [0.1], 1e-3)
    reported = result.train_metrics_clientapp[3]["violation"]
    assert reported == pytest.approx(gap(seen[2]["w"]).item() - 0.1) and reported > 0


def test_a_client_that_returns_under_a_new_id_carries_on():
    schedule = 100 * [range(4)] + 5 * [range(3)]
    strategy = FLFedAvg(gap=0.1, **ALONE)
    run(strategy, schedule)
    assert strategy.multipliers["3"] > 1
    seen, _ = run(strategy, 30 * [[0, 1, 2, 8]])
    close(seen[-1]["w"], [0.5 - 0.1 / 1.5], 3e-3)


@settings(max_examples=25)
@given(
    st.lists(st.sets(st.integers(0, 14), min_size=2), min_size=1, max_size=6),
    st.sampled_from([{"at_most": 99}, {"gap": 99}, {}]),
    st.fixed_dictionaries(
        {},
        optional={
            "fraction_train": st.just(0.5),
            "arrayrecord_key": st.just("weights"),
            "configrecord_key": st.just("settings"),
            "weighted_by_key": st.just("size"),
            "train_metrics_aggr_fn": st.just(lambda own, _: MetricRecord({"count": len(own)})),
        },
    ),
)
def test_with_a_bound_that_never_binds_it_is_fedavg(schedule, bound, options):
    def answer(node, message):
        answered = arrays_size_mod(message, None, lambda m, _: local(node, m, named=False))
        answered.content["metrics"][options.get("weighted_by_key", "num-examples")] = 1 + node
        return answered

    (ours, our_result), (theirs, their_result) = (
        run(strategy, schedule, answer)
        for strategy in (FLFedAvg(**bound, **ALONE | options), flowers.FedAvg(**ALONE | options))
    )
    for number, (own, expected) in enumerate(zip(ours, theirs, strict=True)):
        assert own["ids"].tolist() == [2**62 + 1, -7] and own["left"] == 200 - number
        for key in ("w", "mask", "least", "seen"):
            torch.testing.assert_close(own[key], expected[key].to(own[key]), equal_nan=True)
    for number, metrics in our_result.train_metrics_clientapp.items():
        assert metrics.pop("violation") == 0
        assert dict(metrics) == pytest.approx(dict(their_result.train_metrics_clientapp[number]))


def test_local_reply_follows_the_servers_keys():
    keys = {"arrayrecord_key": "weights", "configrecord_key": "c", "weighted_by_key": "size"}
    ends = [run(FLFedAvg(gap=0.1, **ALONE | k), 5 * [range(4)])[0][-1]["w"] for k in (keys, {})]
    assert ends[0] == ends[1] > 0


def test_a_metric_is_averaged_over_the_clients_that_report_it():
    def answer(node, message):
        answered = local(node, message)
        answered.content["metrics"].update({"accuracy": 0.8, "both": [node, 1]} if node < 2 else {})
        return answered

    metrics = run(FLFedAvg(**ALONE), [range(4)], answer)[1].train_metrics_clientapp[1]
    assert metrics["accuracy"] == pytest.approx(0.8) and metrics["both"] == [0.5, 1]


def test_a_checkpoint_from_before_the_first_round_resumes():
    first, saved = FLFedAvg(gap=1.6), []
    start = ArrayRecord({"w": tensor([1, 2])})
    note = lambda *_: saved.append(first.state_dict())
    whole = first.start(InProcess(client, 6), start, 3, evaluate_fn=note).arrays
    (second := FLFedAvg(gap=1.6)).load_state_dict(saved[0])
    close(path(second, 3, start=saved[0]["arrays"])["w"][-1], whole["w"].numpy())


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("way", ["state_dict", "pickle"])
def test_saved_strategies_load_whole(version, way):
    saved = torch.load(Path(__file__).parents[1] / "checkpoints" / f"format_{version}_fedavg.pt")
    (strategy := FLFedAvg(gap=1.6)).load_state_dict(saved["state_dict"])
    strategy = pickle.loads(saved["pickle"]) if way == "pickle" else strategy
    assert strategy.multipliers == saved["multipliers"]
    ended = path(strategy, 5, start=saved["state_dict"]["arrays"])["w"][-1]
    close(ended, path(FLFedAvg(gap=1.6), 15)["w"][-1])


def plain(start=0.0):
    return nn.ParameterDict({"w": tensor([start])})


WRAPPERS = [
    lambda inner: flowers.DifferentialPrivacyServerSideFixedClipping(inner, 1, 1, 4),
    lambda inner: flowers.DifferentialPrivacyClientSideFixedClipping(inner, 1, 1, 4),
    lambda inner: flowers.DifferentialPrivacyServerSideAdaptiveClipping(inner, 0.1, 4),
    lambda inner: flowers.DifferentialPrivacyClientSideAdaptiveClipping(inner, 0.1, 4),
]


@pytest.mark.parametrize("wrap", WRAPPERS)
def test_a_bound_inside_a_privacy_wrapper_is_refused_before_any_client_is_asked(wrap):
    model = plain()
    exact = FLStrategy(model, FLProximal(model.parameters(), 0.1), 0.1)
    for inner in (FLFedAvg(gap=0.1), FLFedAvg(at_most=1), exact):
        with pytest.raises(ValueError, match="void the privacy guarantee of Differential"):
            run(wrap(inner), [range(4)], pytest.fail, model)


@pytest.mark.parametrize("wrap", WRAPPERS[::2])
def test_without_a_bound_it_is_private_fedavg_and_saves_the_released_model(wrap):
    ends, ours = [], FLFedAvg(**ALONE)
    for inner in (ours, flowers.FedAvg(**ALONE)):
        np.random.seed(0)
        ends.append(run(wrap(inner), 3 * [range(4)], lambda *a: local(*a, plain), plain(2))[0][-1])
    close(ends[0]["w"], ends[1]["w"])
    assert ours.state_dict()["arrays"] == ends[0]


def exactly(node, message):
    return reply(message, plain(), lambda model: loss(model, node))


def test_a_mod_that_would_take_a_gradient_for_a_model_is_refused():
    mod, model = LocalDpMod(1, 1, 1, 0.1), plain()
    strategy = FLStrategy(model, FLProximal(model.parameters(), 0.1), 0.1)
    with pytest.raises(ValueError, match="LocalDpMod would take"):
        run(strategy, [range(4)], lambda n, m: mod(m, None, lambda m, _: exactly(n, m)), model)


@pytest.mark.parametrize("way", ["new id", "new id beside the old", "fails"])
@pytest.mark.parametrize("node", [0, 3])
def test_exact_steps_far_from_the_optimum_outlast_a_missing_client(way, node):
    def ended(schedule, answer):
        model = plain(3.0)
        strategy = FLStrategy(model, FLProximal(model.parameters(), 0.2), 0.1)
        return run(strategy, schedule, answer, model)[0][-1]["w"]

    def answer(asked, message):
        is_gone = asked == node and message.content["config"]["server-round"] > 1
        return None if is_gone else exactly(asked, message)

    later = {*range(4)} | {node + 5} if way != "fails" else {*range(4)}
    schedule = [range(4)] + 8 * [later - {node} if way == "new id" else later]
    expected = ended(9 * [range(4)], exactly)
    close(expected, [0.5 - 0.1 / 1.5], 1e-3)
    close(ended(schedule, answer), expected, 0.02 if "beside" in way else 1e-9)


if __name__ == "__main__":  # writes the sample of a new format version
    path(saving := FLFedAvg(gap=1.6), 10)
    sample = {"state_dict": saving.state_dict(), "pickle": pickle.dumps(saving)}
    name = f"format_{sample['state_dict']['format_version']}_fedavg.pt"
    with (Path(__file__).parents[1] / "checkpoints" / name).open("xb") as file:
        torch.save(sample | {"multipliers": saving.multipliers}, file)
