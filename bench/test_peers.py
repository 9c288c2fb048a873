"""Other optimal control solvers on the papers' problems, each on its best mesh."""

import pytest

from bench.cases import PAPERS, variants
from bench.peers.roster import PEERS, peer


@pytest.mark.parametrize("name", PAPERS)
@pytest.mark.parametrize("key", PEERS)
def test_peer(meter, key, name):
    meter.rival_solves(peer(key), variants(name), may_grade=True)
