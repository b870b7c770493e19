"""What the scripts share: where results go, tables, and access to the examples."""

import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

from matplotlib.figure import Figure

ROOT = Path(__file__).resolve().parent.parent
sys.path.insert(0, str(ROOT / "examples"))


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
