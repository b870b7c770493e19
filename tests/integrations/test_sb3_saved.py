"""Models that earlier releases saved. `python -m` on this module writes the current format's."""

import copy
from pathlib import Path

import numpy as np
import pytest
import torch

pytest.importorskip("stable_baselines3", reason="needs scripts/test.sh --full")

from stable_baselines3.common.save_util import load_from_zip_file

from tests.shared.throttle import SMALL_SAC, SMALL_TRPO, envs
from torch_fl._core.saving.checkpoint import FORMAT_VERSION
from torch_fl.sb3 import FLSAC, FLTRPO

FOLDER = Path(__file__).parents[1] / "checkpoints"
LIMITS = {"heat": -5, "wear": 20_000}


def resumed(algorithm, name):
    """Return what the file holds, and what a model holds after loading it. The model trains on."""
    _, saved, _ = load_from_zip_file(FOLDER / name, device="cpu")
    model = algorithm.load(FOLDER / name, envs(2), device="cpu")
    loaded = copy.deepcopy(model.get_parameters())
    assert model.limits == LIMITS
    assert loaded.keys() == saved.keys()
    for network in ("policy", "cost_critic"):
        torch.testing.assert_close(loaded[network], saved[network])
    torch.testing.assert_close(loaded["cost_optimizer"]["state"], saved["cost_optimizer"]["state"])

    with pytest.warns(RuntimeWarning, match="No recent policy|Too few episodes"):
        model.learn(200, reset_num_timesteps=False)
    assert model.num_timesteps == 500
    assert not model.check(envs(1), episodes=3).met
    return saved, loaded


@pytest.mark.parametrize("version", [4, FORMAT_VERSION])
def test_a_saved_fltrpo_loads_whole_and_trains_on(version):
    saved, loaded = resumed(FLTRPO, f"format_{version}_trpo.zip")
    before, after = (
        each["trust_region"]["param_groups"][0]["torch_fl"] for each in (saved, loaded)
    )
    assert before["caution"][0] > 0
    assert {key: after[key] for key in before} == before


def test_a_saved_flsac_loads_whole_and_trains_on():
    saved, loaded = resumed(FLSAC, "format_5_sac.zip")
    assert np.any(saved["steering"]["integral"])
    assert loaded["steering"] == saved["steering"]


if __name__ == "__main__":
    tiny = {"policy_kwargs": {"net_arch": [4]}, "end_on_best": False}
    for name, algorithm, options in (("trpo", FLTRPO, SMALL_TRPO), ("sac", FLSAC, SMALL_SAC)):
        path = FOLDER / f"format_{FORMAT_VERSION}_{name}.zip"
        if not path.exists():
            model = algorithm("MlpPolicy", envs(2), LIMITS, **options | tiny).learn(300)
            model.end_on_best = True
            model.save(path)
