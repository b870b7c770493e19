"""Saving, loading and copying every optimizer."""

import copy
import io
import pickle
from pathlib import Path

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_optimizer_state_dict,
    get_state_dict,
    set_optimizer_state_dict,
    set_state_dict,
)

import torch_fl
from tests.shared.every_optimizer import (
    TABLE,
    assert_same,
    drift,
    every,
    fresh,
    network,
    train,
    weights,
)
from tests.shared.support import close
from torch_fl._core.saving.checkpoint import FORMAT_VERSION


def through_a_file(state):
    file = io.BytesIO()
    torch.save(state, file)
    file.seek(0)
    return torch.load(file, weights_only=True)


@every
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
@pytest.mark.slow
def test_a_reloaded_run_continues_bit_for_bit(name, dtype):
    model, optimizer = fresh(name, network(dtype))
    train(model, optimizer, 12)
    saved = through_a_file({"model": model.state_dict(), "optimizer": optimizer.state_dict()})
    untouched = copy.deepcopy(saved)
    other_model, other = fresh(name, network(dtype))
    other_model.load_state_dict(saved["model"])
    other.load_state_dict(saved["optimizer"])
    assert_same(other.multipliers, optimizer.multipliers)
    assert other.multipliers["eq"].dtype != torch.bfloat16
    assert_same(train(other_model, other, 12), train(model, optimizer, 12))
    assert_same(saved, untouched)


@every
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda pair: pickle.loads(pickle.dumps(pair))])
def test_a_copy_continues_on_its_own(name, clone):
    model, optimizer = fresh(name)
    torch.optim.lr_scheduler.StepLR(optimizer, 100)
    before = train(model, optimizer)
    ended = train(*clone((model, optimizer)))
    assert_same(weights(model), before)
    assert_same(train(model, optimizer), ended)


@every
@pytest.mark.parametrize("flatten", [False, True])
@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.slow
def test_distributed_checkpoint(name, flatten, tmp_path):
    def state(pair):
        return dict(
            zip(("model", "optimizer"), get_state_dict(*pair, options=options), strict=True)
        )

    options = StateDictOptions(flatten_optimizer_state_dict=flatten)
    first, second = fresh(name), fresh(name)
    train(*first)
    first[1].zero_grad()
    dcp.save(state(first), checkpoint_id=tmp_path)
    loaded = state(second)
    dcp.load(loaded, checkpoint_id=tmp_path)
    set_state_dict(
        *second,
        model_state_dict=loaded["model"],
        optim_state_dict=loaded["optimizer"],
        options=options,
    )
    assert_same(train(*second), train(*fresh(name), 12))


@every
def test_foreign_checkpoints_are_refused_with_nothing_changed(name):
    model, optimizer = fresh(name)
    train(model, optimizer)
    before = copy.deepcopy(optimizer.state_dict())
    newer = copy.deepcopy(before)
    newer["param_groups"][0]["format_version"] += 1
    wider = torch.nn.Sequential(torch.nn.Linear(4, 6), torch.nn.Linear(6, 2))
    foreign = [
        (newer, "Upgrade torch_fl"),
        (fresh(name, wider)[1].state_dict(), "another model"),
        (fresh("FLPI" if name == "FLAdam" else "FLAdam")[1].state_dict(), "its class is"),
        (torch.optim.RAdam(model.parameters()).state_dict(), "not saved by a torch_fl"),
    ]
    for state, message in foreign:
        with pytest.raises(ValueError, match=message):
            optimizer.load_state_dict(state)
        assert_same(optimizer.state_dict(), before)


def continuation(name, version):
    """FLAdam's law was another. Two steps under the same moments differ by little."""
    return 5e-3 if name == "FLAdam" and version < 4 else drift(name)


def released(version):
    return Path(__file__).parents[1] / "checkpoints" / f"format_{version}.pt"


@every
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_every_released_format_loads_whole(name, version):
    saved = torch.load(released(version), weights_only=True)[name]
    model, optimizer = fresh(name)
    model.load_state_dict(saved["model"])
    optimizer.load_state_dict(saved["optimizer"])
    assert_same(optimizer.multipliers, saved["multipliers"])
    if version == FORMAT_VERSION:
        saved["optimizer"]["param_groups"][0].pop("refresh_every", None)  # loading drops it
        assert_same(optimizer.state_dict(), saved["optimizer"])
    assert_same(optimizer.state_dict()["state"], saved["optimizer"]["state"])
    close(train(model, optimizer, 2), saved["two steps later"], continuation(name, version))


@every
def test_the_summary_of_format_3_carries_on(name):
    old, new = (torch.load(released(version))[name]["optimizer"] for version in (3, 4))
    (_, before), (_, now) = fresh(name), fresh(name)
    before.load_state_dict(old), now.load_state_dict(new)
    assert list(before.summary()) == list(now.summary()) != []
    apart = 0.01 if name == "FLAdam" else 1e-6  # its two samples were trained by different laws
    close(before.summary()["limits"].mean, now.summary()["limits"].mean, apart)


def pickled(key):
    """Release 0.1.0 made these, with `train(*fresh(name))` for each optimizer."""
    sample = torch.load(released(1).with_name("pickles_0.1.0.pt"), weights_only=True)[key]
    return pickle.loads(sample["pickle"]), sample


@every
def test_a_released_pickle_of_an_optimizer_opens_whole(name):
    (model, optimizer), sample = pickled(name)
    assert type(optimizer) is TABLE[name].func
    assert_same(optimizer.multipliers, sample["multipliers"])
    assert vars(optimizer.report()) == pytest.approx(sample["report"])
    _, loaded = fresh(name)
    loaded.load_state_dict(sample["state_dict"])
    assert_same(optimizer.state_dict(), loaded.state_dict())
    close(train(model, optimizer, 2), sample["two steps later"], continuation(name, 1))


def of_the_last_release(key):
    """Release 0.4.0 made these likewise."""
    sample = torch.load(released(4).with_name("pickles_0.4.0.pt"), weights_only=True)[key]
    return pickle.loads(sample["pickle"].numpy().tobytes()), sample


@every
def test_a_pickle_that_names_an_earlier_layout_goes_on(name):
    (model, optimizer), sample = of_the_last_release(name)
    assert type(optimizer) is TABLE[name].func
    close(train(model, optimizer, 2), sample["two steps later"], drift(name))


def test_results_that_name_an_earlier_layout_open():
    (optimizer, constraint, minimum, fit, verdict), _ = of_the_last_release("others")
    assert type(optimizer) is torch_fl.FLGaussNewton and type(constraint) is torch_fl.Constraint
    close(minimum.x, [1, 1], 1e-6)
    close(fit.x, [2, 2], 1e-6)
    assert verdict.met and "Met" in str(verdict)


def with_refresh_every():
    """Release 0.4.0 made this, by 12 steps of `fresh("FLAdam", refresh_every=5)`."""
    sample = torch.load(released(4).with_name("format_4_refresh_every.pt"), weights_only=True)
    assert sample["optimizer"]["param_groups"][0]["refresh_every"] == 5
    return sample


def assert_goes_on_without_refresh_every(model, optimizer, sample):
    assert "refresh_every" not in optimizer.defaults | optimizer.state_dict()["param_groups"][0]
    assert_same(optimizer.multipliers, sample["multipliers"])
    close(train(model, optimizer, 2), sample["two steps later"], drift("FLAdam"))
    train(model, optimizer, 300)  # its probes now fall on other steps, so its path is another
    assert optimizer.report().violation < 1e-3
    close(optimizer.report().objective, 0.132, 0.005)


def test_a_state_dict_with_refresh_every_goes_on():
    sample = with_refresh_every()
    model, optimizer = fresh("FLAdam")
    model.load_state_dict(sample["model"])
    optimizer.load_state_dict(sample["optimizer"])
    assert_same(sample, with_refresh_every())
    assert_goes_on_without_refresh_every(model, optimizer, sample)


def test_a_pickle_with_refresh_every_goes_on():
    sample = with_refresh_every()
    assert_goes_on_without_refresh_every(*pickle.loads(sample["pickle"]), sample)


@pytest.mark.parametrize("flatten", [False, True])
@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_a_distributed_checkpoint_with_refresh_every_goes_on(flatten, tmp_path):
    sample = with_refresh_every()
    options = StateDictOptions(flatten_optimizer_state_dict=flatten)
    old_model, old_optimizer = pickle.loads(sample["pickle"])
    old_optimizer.param_groups[0]["refresh_every"] = 5  # as that release had it while saving
    saved = get_optimizer_state_dict(old_model, old_optimizer, options=options)
    dcp.save(saved, checkpoint_id=tmp_path)
    keys = dcp.FileSystemReader(tmp_path).read_metadata().state_dict_metadata
    assert any(key.endswith("refresh_every") for key in keys)

    model, optimizer = fresh("FLAdam")
    loaded = get_optimizer_state_dict(model, optimizer, options=options)
    dcp.load(loaded, checkpoint_id=tmp_path)
    set_optimizer_state_dict(model, optimizer, loaded, options=options)
    model.load_state_dict(sample["model"])
    assert_goes_on_without_refresh_every(model, optimizer, sample)


def test_other_released_pickles_open():
    report, sample = pickled("Report")
    assert report == torch_fl.Report(**sample["fields"]) and report.status is torch_fl.Status.OK
    result, _ = pickled("MinimizeResult")
    assert isinstance(result, torch_fl.MinimizeResult) and result.status is torch_fl.Status.OK
    close(result.x, [0.5, 0.5], 1e-6), close(result.multipliers["ineq"], 3, 1e-6)
    close((pickled("Constraint")[0] / 2).value, [0.75])
    (model, optimizer), _ = pickled("unstarted")
    expected = train(*fresh("FLAdam", copy.deepcopy(model)))
    assert_same(train(model, optimizer), expected)
    (model, optimizer), sample = pickled("shared rows")
    assert_same(optimizer.multipliers, sample["multipliers"])
    assert train(model, optimizer).isfinite().all()


if __name__ == "__main__":  # writes the checkpoint of a new format version
    contents = {}
    for name in TABLE:
        model, optimizer = fresh(name)
        train(model, optimizer)
        state = {"model": model.state_dict(), "optimizer": optimizer.state_dict()}
        contents[name] = copy.deepcopy(state) | {"multipliers": optimizer.multipliers}
        contents[name]["two steps later"] = train(model, optimizer, 2)
    with released(FORMAT_VERSION).open("xb") as file:
        torch.save(contents, file)
