"""The keys of [pull]."""

from typing import Annotated

from fem_crista.inputs.key_tables import Table, key
from fem_crista.inputs.kinds import POSITIVE, Number
from fem_crista.inputs.units import Quantity


class PullKeys(Table):
    """Nonlinear: a point force along z on the upper pole. A shape that no end holds along z is
    pulled apart by its two poles. Give `height` or `force`. [drive] does not act on them."""

    height: Annotated[Quantity | None, Number(("nm",))] = key(
        "How far the pole is lifted from its place on the initial shape, which need not be at "
        "rest. With two poles, how much the distance between them grows."
    )
    force: Annotated[Quantity | None, Number(("pN",))] = key("Upwards, from t = 0 on.")
    speed: Annotated[Quantity | None, Number(("nm/s",), POSITIVE)] = key(
        "In time: the pole moves this fast until it is at `height`. Without it, the run starts "
        "from the steady state at that height and f = 0."
    )
