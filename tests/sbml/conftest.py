import warnings

import pytest

import hcvopt
from hcvopt.model.toml import as_toml
from tests.sbml.writing import document


@pytest.fixture
def read(tmp_path):
    """The Problem of these elements, which must also survive being written as a problem file."""

    def problem_of(*elements, horizon=2, **options):
        (tmp_path / "model.xml").write_text(document(*elements, **options), "utf-8")
        problem = hcvopt.read_sbml(tmp_path / "model.xml", horizon)
        (tmp_path / "model.toml").write_text(as_toml(problem.to_dict()), "utf-8")
        with warnings.catch_warnings(action="ignore", category=hcvopt.ModelWarning):
            assert hcvopt.load(tmp_path / "model.toml") == problem
        return problem

    return problem_of
