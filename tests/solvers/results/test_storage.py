import pickle

import pandas as pd
import pytest

import hcvopt
from hcvopt import ProblemError, Solution
from tests.models import REGULATOR, STORED, case

SOLVED = ("states", "controls", "costates", "gradient", "shadow_prices", "arcs")


def assert_same(copy, original, tables):
    for name in "problem", "objective", "error_estimate", "method", "reason", "settings", "horizon":
        assert getattr(copy, name) == getattr(original, name)
    for name in tables:
        pd.testing.assert_frame_equal(*(pd.DataFrame(getattr(s, name)) for s in (copy, original)))


@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (hcvopt.load("tresna"), {}),
        (REGULATOR, {"periods": [0, 0.3]}),
        (case("capped-prevalence"), {}),
        (case("brachistochrone"), {}),
    ],
)
def test_a_solution_comes_back_whole(problem, options, tmp_path):
    best = hcvopt.solve(problem, **options)
    best.save(tmp_path / "best.npz")
    assert_same(Solution.load(tmp_path / "best.npz"), best, SOLVED)
    assert_same(pickle.loads(pickle.dumps(best)), best, SOLVED)


def test_a_simulation_comes_back_whole(tmp_path):
    run = hcvopt.simulate(REGULATOR, {"u": lambda t: t**2})
    run.save(tmp_path / "run")
    assert_same(Solution.load(tmp_path / "run"), run, SOLVED[:2])


def test_a_file_of_format_1_opens():
    best = Solution.load(STORED / "format-1.npz")
    assert best.problem == case("fixed-endpoint")
    assert best.objective == pytest.approx(4 / 3, rel=1e-6)
    assert best.shadow_prices.tolist() == pytest.approx([2], rel=1e-4)
    assert hcvopt.simulate(best.problem, best).states["x"].iloc[-1] == pytest.approx(1, rel=1e-5)


def test_nothing_is_overwritten_unasked(tmp_path):
    best, file = hcvopt.solve(REGULATOR), tmp_path / "best"
    file.write_text("mine")
    with pytest.raises(ProblemError, match="exists"):
        best.save(file)
    assert file.read_text() == "mine"
    best.save(file, overwrite=True)
    assert Solution.load(file).objective == best.objective


def test_a_damaged_file_is_refused(tmp_path):
    data, file = (STORED / "format-1.npz").read_bytes(), tmp_path / "damaged"
    for content in b"", b"text", data[: len(data) // 2], data[:99] + bytes(99) + data[198:]:
        file.write_bytes(content)
        with pytest.raises(ProblemError, match="damaged"):
            Solution.load(file)
