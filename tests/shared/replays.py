"""Runs that are compared with their recorded numbers."""

import json

import numpy as np
import pytest


class Replays:
    """Each of `runs` is a function that returns rows of numbers."""

    def __init__(self, path, runs):
        self._path = path
        self._runs = runs

    def test(self):
        @pytest.mark.parametrize("name", self._runs)
        def test(name):
            recorded = json.loads(self._path.read_text())[name]
            for row, expected in zip(self._course(name), recorded, strict=True):
                np.testing.assert_allclose(row, expected, rtol=0, atol=1e-5)

        return test

    def record(self):
        lines = [f"{json.dumps(name)}: {json.dumps(self._course(name))}" for name in self._runs]
        self._path.write_text("{\n" + ",\n".join(lines) + "\n}\n")

    def _course(self, name):
        return [[round(float(number), 8) for number in row] for row in self._runs[name]()]
