"""Make sure that every machine of a Dask cluster runs the same hcvopt as this one."""

from collections.abc import Callable
from typing import Any

from hcvopt.errors import ProblemError

Release = tuple[str, str, str]  # the host, hcvopt's version or "", and a digest of its source


def _release_reporter() -> Callable[[], Release]:
    # A nested function travels by value, so it also runs where hcvopt is missing.
    def release() -> tuple[str, str, str]:
        import hashlib
        import socket
        from importlib import import_module, metadata
        from pathlib import Path

        try:
            folder = Path(import_module("hcvopt").__file__ or "").parent
        except ImportError:
            return socket.gethostname(), "", ""
        version = next((each.version for each in metadata.distributions(name="hcvopt")), "unknown")
        sources = sorted(path.read_text("utf-8") for path in folder.rglob("*.py"))
        return socket.gethostname(), version, hashlib.sha256("".join(sources).encode()).hexdigest()

    return release


class ClusterCheck:
    """Checks the scheduler at once, and each worker when a call first finds it there."""

    def __init__(self, client: Any) -> None:
        self._client, self._report = client, _release_reporter()
        self._own = self._report()
        self._checked: set[str] = set()
        # The scheduler unpickles every task, so it needs hcvopt too.
        self._compare("scheduler", client.scheduler.address, client.run_on_scheduler(self._report))
        self()

    def __call__(self) -> None:
        if self._client.status != "running":
            return  # The tasks' own futures report a lost scheduler.
        try:
            new = sorted(self._client.nthreads().keys() - self._checked)
            found = self._client.run(self._report, workers=new, on_error="return") if new else {}
        except OSError:
            return
        for address, release in found.items():
            if not isinstance(release, Exception):  # It has just died, which Dask makes up for.
                self._compare("worker", address, release)
                self._checked.add(address)

    def _compare(self, role: str, address: str, release: Release) -> None:
        (host, version, digest), (_, wanted, own_digest) = release, self._own
        if (version, digest) == (wanted, own_digest) or (
            digest == own_digest and "unknown" in (version, wanted)
        ):
            return
        has = "no hcvopt" if not version else f"hcvopt {version}"
        has = f"another build of {has}" if version == wanted else has
        raise ProblemError(
            f"The Dask {role} at {address}, on {host}, has {has}. Install the same hcvopt "
            f"there as here, {wanted}, and restart it."
        )
