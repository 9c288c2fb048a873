"""The rules for halving a mesh until the objective settles.

They are plain functions, which the sweep compiles and an ensemble calls. `change` is the last
change of the objective. The one `before` it guards against two meshes that agree by accident.
"""

from typing import Any

from hcvopt_kernels.elementwise import larger

# A mesh is worth optimising on if halving it changes a policy's cost by less than this share.
SETTLED = 5e-4
# At fourth order the objective's change falls 16-fold from mesh to mesh, within these limits.
SLOWEST_FALL, FASTEST_FALL = 11.0, 24.0


def extrapolated_error(before: Any, change: Any) -> Any:
    """What may be left once a fifteenth of `change` is added again. Both changes have signs.

    Exact fourth order would leave nothing. NaN if either change is.
    """
    return larger(abs(change) * (1 / 20), abs(change - before * (1 / 16)) * (1 / 5))


def second_order_error(before: Any, change: Any) -> Any:
    """Where a control switches, or a kink is crossed. Exact second order would leave a third."""
    return larger(change, before * (1 / 4)) * 0.4
