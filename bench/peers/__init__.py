"""Other tools, each given the same problems. Those that are not installed are skipped."""

import pytest

from bench.tuning import Rival

# The optimal control solvers, by the names of their benchmarks.
PEERS = {
    "yapss": "YAPSS",
    "rockit_ipopt": "rockit with IPOPT",
    "rockit_fatrop": "rockit with Fatrop",
    "textbook": "textbook NumPy sweep",
}


def peer(key: str) -> Rival:
    """One of PEERS. Skips the benchmark that asks, if it is not installed."""
    from bench.peers import textbook, with_yapss

    if key == "textbook":
        return textbook.Textbook
    if key == "yapss":
        if not with_yapss.PYTHON.exists():
            pytest.skip("not installed")
        return with_yapss.yapss_apart
    pytest.importorskip("rockit", reason="not installed")
    from bench.peers.with_rockit import RockitFatrop, RockitIpopt

    return RockitFatrop if key == "rockit_fatrop" else RockitIpopt
