"""Other optimal control solvers, each on its best mesh."""

import pytest

from bench.cases import CONSTRAINED, PAPERS, POLICIES, without_kinks
from bench.peers.roster import PEERS, peer

_RUNS = [(key, name) for key in PEERS for name in (*PAPERS, CONSTRAINED)]
_RUNS += [("fatrop", name) for name in POLICIES if name != CONSTRAINED]


@pytest.mark.parametrize(("key", "name"), _RUNS)
def test_peer(meter, key, name):
    if key == "textbook" and name == CONSTRAINED:
        pytest.skip("takes no constraints")
    meter.rival_solves(peer(key), without_kinks(name))
