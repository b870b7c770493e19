"""The code in the README and the docs runs, also from an installed package outside the checkout."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M))


@pytest.mark.parametrize("page", [page for page in PAGES if code(page)], ids=lambda page: page.name)
@pytest.mark.filterwarnings("ignore::lightning.fabric.utilities.warnings.PossibleUserWarning")
@pytest.mark.slow
def test_a_pages_code_runs_and_its_assertions_hold(page, tmp_path, monkeypatch):
    for module, extra in (("flower", "flwr"), ("sb3", "stable_baselines3")):
        if f"torch_fl.{module}" in code(page):
            pytest.importorskip(extra, reason="needs scripts/test.sh --full")
    monkeypatch.chdir(tmp_path)
    exec(compile(code(page), page.name, "exec"), {"__name__": "page"})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text())
    assert not [target for target in targets if not (page.parent / target).exists()]


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_readme_runs_from_an_installed_package(source, tmp_path):
    def call(*command, **options):
        done = subprocess.run(
            command, capture_output=True, text=True, **{"cwd": tmp_path} | options
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    copy, site = tmp_path / "copy", tmp_path / "site"
    shutil.copytree(ROOT / "torch_fl", copy / "torch_fl")
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    (tmp_path / "examples").symlink_to(ROOT / "examples")  # for the data
    if source == "wheel":
        call(sys.executable, "-m", "build", "--wheel", "--no-isolation", cwd=copy)
        (requirement,) = copy.glob("dist/*.whl")
    else:
        identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for arguments in (["init"], ["add", "."], [*identity, "commit", "-m", "copy"]):
            call("git", *arguments, cwd=copy)
        requirement = f"git+{copy.as_uri()}"
    offline = ["--no-deps", "--no-index", "--no-build-isolation"]
    call(sys.executable, "-m", "pip", "install", *offline, "--target", site, requirement)
    extras = {
        "flwr",
        "torchvision",
        "gymnasium",
        "matplotlib",
        "lightning",
        "transformers",
        "sklearn",
    }
    check = f"\nimport sys; assert not {extras} & set(sys.modules); print(torch_fl.__file__)"
    script = code(PAGES[0]) if source == "wheel" else "import torch_fl"  # both have the same files
    output = call(sys.executable, "-c", script + check, env=os.environ | {"PYTHONPATH": str(site)})
    assert str(site) in output and (site / "torch_fl" / "py.typed").exists()
