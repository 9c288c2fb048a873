"""The optimal control solvers that hcvopt is compared with."""

from functools import cache

import pytest

from bench.peers.apart import ROOT, Apart
from bench.peers.textbook import Textbook
from bench.tuning import Rival

# By the names of their benchmarks.
PEERS = {
    "fatrop": "CasADi with Fatrop",
    "yapss": "YAPSS",
    "rockit_ipopt": "rockit with IPOPT",
    "rockit_fatrop": "rockit with Fatrop",
    "textbook": "textbook NumPy sweep",
}
# YAPSS pins an older CasADi, so it has an environment of its own.
YAPSS_PYTHON = ROOT / ".benchmarks/yapss/bin/python"


@cache
def peer(key: str) -> Rival:
    """One of PEERS. Skips the benchmark that asks, if it is not installed."""
    if key == "textbook":
        return Textbook
    if key == "fatrop":  # Fatrop never returns from some meshes that are far too coarse.
        return Apart("bench.peers.with_fatrop:Fatrop")
    if key == "yapss":
        if not YAPSS_PYTHON.exists():
            pytest.skip("not installed")
        return Apart("bench.peers.with_yapss:build", YAPSS_PYTHON)
    pytest.importorskip("rockit", reason="not installed")
    if key == "rockit_fatrop":
        return Apart("bench.peers.with_rockit:RockitFatrop")
    from bench.peers.with_rockit import RockitIpopt

    return RockitIpopt
