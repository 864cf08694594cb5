"""The keys of [ends]."""

from typing import Annotated, Literal, get_args

from fem_crista.inputs import kinds
from fem_crista.inputs.key_tables import Table, key
from fem_crista.inputs.kinds import Choice

End = Literal["paper", "clamped", "hinged", "mirror"]
_END = Choice(get_args(End))


class EndKeys(Table):
    """The conditions at the open ends. 'paper' is for the linear tube only."""

    junction: Annotated[End, _END] = key(
        "At z = 0. On a mesh, every loop that no other key names.", "clamped"
    )
    tip: Annotated[End, _END] = key(
        "At z = length. On a mesh, the loop of that name, or the higher of exactly two.", "clamped"
    )
    loops: Annotated[dict[str, End], kinds.ByName(_END)] = key(
        "Mesh: the condition of each boundary loop, by name or number.", {}
    )
