"""The national study, fits and SBML. Each has a script of its own, which prints more."""

import pkgutil

import pytest

from bench.peers.apart import ROOT
from bench.targets import FEATURES

# Other people's models, which are not shipped.
SBML = ROOT / ".benchmarks/sbml"
pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.parametrize("key", FEATURES)
def test_feature(meter, key):
    feature, arguments = FEATURES[key], ()
    for library in feature.needs:
        pytest.importorskip(library, reason=f"{library} is not installed")
    if key == "sbml":
        if not SBML.exists():
            pytest.skip("no models in .benchmarks/sbml")
        arguments = (SBML,)
    measure = pkgutil.resolve_name(feature.measure)
    found = meter.time(lambda: list(measure(*arguments)), rounds=1)
    meter.note(targets=[target._replace(measured=float(target.measured)) for target in found])
