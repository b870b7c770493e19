"""Checkpoints move between one process, DDP and FSDP2, whole or sharded."""

import warnings
from functools import partial
from itertools import product
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_optimizer_state_dict,
    get_state_dict,
    set_model_state_dict,
    set_optimizer_state_dict,
    set_state_dict,
)

from tests.shared.every_optimizer import TABLE, assert_same, batch, drift, fresh, network, train
from tests.shared.processes import agreed, half, on_two, sharded, wrapped
from tests.shared.support import close

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("distributed checkpoints")]
WRAPS = {"ddp": wrapped, "fsdp": sharded, "alone": lambda model: model}
WAYS = {
    "sharded": {},
    "whole": {"full_state_dict": True},
    "from rank 0": {"full_state_dict": True, "cpu_offload": True, "broadcast_from_rank0": True},
}
MOVES = [(name, "fsdp", "fsdp", "sharded") for name in TABLE if "Newton" not in name]
MOVES += [(name, "ddp", "ddp", "from rank 0") for name in TABLE]
MOVES += [
    (name, *ends, way)
    for name, way in product(["FLAdam", "FLMomentum"], WAYS)
    for ends in [("ddp", "fsdp"), ("fsdp", "ddp"), ("alone", "fsdp"), ("fsdp", "alone")]
]
OLD = Path(__file__).parents[1] / "checkpoints" / "format_1_fsdp.pt"


def start(name, wrap):
    """A model, its optimizer, and its data."""
    is_alone = wrap == "alone"
    pair = fresh(name, WRAPS[wrap](network()), process_group=False if is_alone else None)
    return *pair, batch() if is_alone else half(*batch())


def moved(name, source, target, way, folder):
    (*first, data), (*second, other_data) = start(name, source), start(name, target)
    train(*first, data=data)
    options = StateDictOptions(**WAYS[way])
    state = dict(zip("mo", get_state_dict(*first, options=options), strict=True))
    if way == "sharded":
        dcp.save(state, checkpoint_id=(path := folder / f"{name}-{source}-{target}"))
        state = dict(zip("mo", get_state_dict(*second), strict=True))
        dcp.load(state, checkpoint_id=path)
    options.cpu_offload = False
    set_optimizer_state_dict(*second, state["o"], options=options)
    set_model_state_dict(second[0], state["m"], options=options)
    return train(*second, data=other_data), train(*first, data=data)


def from_release_0_1(with_its_shard, folder):
    """The sample has each process's state dict after `train`, as that release saved it."""
    saved, model = torch.load(OLD), network()
    model.load_state_dict(saved["model"])
    model, optimizer = fresh("FLMomentum", sharded(model))
    dcp.save(saved["optimizers"][dist.get_rank()], checkpoint_id=folder / "old")
    state = get_optimizer_state_dict(model, optimizer)
    if with_its_shard:
        state["param_groups"][0][f"torch_fl_shard_{dist.get_rank()}"] = None
    dcp.load(state, checkpoint_id=folder / "old")
    with warnings.catch_warnings(record=True) as caught:
        set_optimizer_state_dict(model, optimizer, state)
    warned = any("momentum was not loaded" in str(warning.message) for warning in caught)
    return warned, train(model, optimizer, 2, data=half(*batch()))


def scenarios(folder):
    old = {flag: partial(from_release_0_1, flag, folder) for flag in (True, False)}
    return {move: partial(moved, *move, folder) for move in MOVES} | old


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("checkpoints")


@pytest.fixture(scope="module")
def ranks(folder):
    return on_two(scenarios, folder)


@pytest.mark.parametrize("move", MOVES, ids="-".join)
def test_a_run_continues_elsewhere(ranks, move):
    name, source, target, _ = move
    resumed, uninterrupted = agreed(ranks, move)
    close(resumed, train(*fresh(name), 12), drift(name))
    if source == target:
        assert_same(resumed, uninterrupted)


@pytest.mark.parametrize("name", ["FLAdam", "FLMomentum"])
@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_a_checkpoint_of_two_shards_loads_with_no_process_group(ranks, folder, name):
    state = dict(zip("mo", get_state_dict(*(pair := fresh(name))), strict=True))
    dcp.load(state, checkpoint_id=folder / f"{name}-fsdp-fsdp")
    set_state_dict(*pair, model_state_dict=state["m"], optim_state_dict=state["o"])
    close(train(*pair), train(*fresh(name), 12), drift(name))


def test_the_momentum_that_release_0_1_sharded_is_loaded_or_missed_aloud(ranks):
    warned, ended = agreed(ranks, True)
    close(ended, torch.load(OLD)["two steps later"], drift("FLMomentum"))
    assert not warned and agreed(ranks, False)[0]
