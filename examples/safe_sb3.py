"""The tasks of safe_ppo.py, with Stable-Baselines3.

python examples/safe_sb3.py --task Hopper-v5
python examples/safe_sb3.py --task Hopper-v5 --off-policy --steps 200000
"""

from typing import Any

import torch
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from helpers.safe_tasks import COST_LIMITS, argument_parser, make_task
from torch_fl.sb3 import FLSAC, FLTRPO


def environments(task: str, seed: int, count: int = 4) -> VecEnv:
    return make_vec_env(lambda: make_task(task), count, seed=1000 * seed)


def on_policy(task: str, seed: int, verbose: int = 0) -> FLTRPO:
    return FLTRPO(
        "MlpPolicy",
        VecNormalize(environments(task, seed)),
        limits={"cost": COST_LIMITS[task]},
        policy_kwargs={"log_std_init": -0.5, "activation_fn": torch.nn.ReLU},
        seed=seed,
        verbose=verbose,
    )


def off_policy(task: str, seed: int, algorithm: type[FLSAC] = FLSAC, **options: Any) -> FLSAC:
    """Smaller networks than SAC's own, so that a run takes minutes on a CPU."""
    return algorithm(
        "MlpPolicy",
        environments(task, seed),
        limits={"cost": COST_LIMITS[task]},
        learning_rate=1e-3,
        learning_starts=1000,
        policy_kwargs={"net_arch": [128, 128], "optimizer_kwargs": {"fused": True}},
        seed=seed,
        **options,
    )


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--off-policy", action="store_true", help="train FLSAC, and not FLTRPO")
    args = parser.parse_args()
    torch.set_num_threads(1)
    build = off_policy if args.off_policy else on_policy
    model = build(args.task, args.seed, verbose=1)
    model.learn(args.steps)

    # Training limits the policy that samples. Its likeliest actions may cost more, or less.
    new = environments(args.task, args.seed + 1)
    for deterministic in (False, True):
        print(model.check(new, episodes=args.episodes, deterministic=deterministic))


if __name__ == "__main__":
    main()
