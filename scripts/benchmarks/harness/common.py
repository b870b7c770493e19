"""What the scripts share: running jobs, and publishing their results."""

import argparse
import json
import multiprocessing
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch
from matplotlib.figure import Figure

from harness import ROOT


def run_all(
    name: str,
    function: Callable[..., Any],
    jobs: Sequence[tuple],
    keep: Callable[[tuple], bool] = lambda job: False,
) -> dict[tuple, Any]:
    """`function(*job)` for each job, one thread a core. Results are kept in results/."""
    path = ROOT / "results" / f"{name}.json"
    path.parent.mkdir(exist_ok=True)
    saved = json.loads(path.read_text()) if path.exists() else []
    results = {tuple(job): result for job, result in saved if keep(tuple(job))}
    path.write_text(json.dumps(list(results.items())))
    for job, result in _each_result(function, [job for job in jobs if job not in results]):
        results[job] = result
        path.write_text(json.dumps(list(results.items())))
    return results


def run_once(name: str, function: Callable[..., Any], jobs: Sequence[tuple]) -> dict[tuple, Any]:
    """For runs that are committed. Those that the file lacks are run, and added as they end."""
    path = Path(__file__).parent / f"{name}.jsonl"
    lines = path.read_text().splitlines() if path.exists() else []
    results = {tuple(job): result for job, result in map(json.loads, lines)}
    for job, result in _each_result(function, [job for job in jobs if job not in results]):
        results[job] = rounded(result)
        with path.open("a") as file:
            print(json.dumps([job, results[job]]), file=file)
    return results


def _each_result(function: Callable[..., Any], jobs: list[tuple]) -> Iterator[tuple[tuple, Any]]:
    """Run the jobs in parallel, and yield each with its result, in their order."""
    with mock.patch.dict(os.environ, OMP_NUM_THREADS="1"):  # for NumPy's BLAS too
        futures = [_pool().submit(function, *job) for job in jobs]
        for done, (job, future) in enumerate(zip(jobs, futures, strict=True), 1):
            yield job, future.result()
            print(f"{done}/{len(jobs)}", *job, flush=True)


def rounded(numbers: Any) -> Any:
    if isinstance(numbers, dict):
        return {key: rounded(each) for key, each in numbers.items()}
    return np.vectorize(lambda number: float(f"{number:.5g}"))(numbers).tolist()


@cache
def _pool() -> ProcessPoolExecutor:
    context = multiprocessing.get_context("spawn")
    return ProcessPoolExecutor(None, context, torch.set_num_threads, (1,))


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """For measures of memory, which an earlier measure would spoil."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_bytes() -> int:
    """This process's peak resident memory, on Linux. `getrusage` would count its parent's too."""
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def main(page: str, parts: Sequence[Callable[[], str]]) -> None:
    """Run the parts that the command line names, or all, and publish each one's text."""
    parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
    by_name = {part.__name__: part for part in parts}
    parser.add_argument("--only", nargs="+", choices=by_name, default=list(by_name))
    for name in parser.parse_args().only:
        publish(page, name, by_name[name]())


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(page: str, name: str, text: str) -> None:
    """Print `text`, and put it between the two `<!-- name -->` marks of a docs page."""
    print(f"\n{text}\n", flush=True)
    path, mark = ROOT / "docs" / page, f"<!-- {name} -->"
    before, _, after = path.read_text().split(mark)
    path.write_text(f"{before}{mark}\n\n{text}\n\n{mark}{after}")


def save(figure: Figure, name: str) -> None:
    path = ROOT / "docs" / "images" / f"{name}.png"
    figure.savefig(path, dpi=100)
    print("saved", path.relative_to(ROOT), flush=True)
