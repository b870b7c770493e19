"""What the benchmarks run with: peers, training loops and tables. Nothing here is a command."""

import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[3]
sys.path.insert(0, str(ROOT / "examples"))
