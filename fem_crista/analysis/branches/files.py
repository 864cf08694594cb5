"""The folder of a branch: its shapes and its checkpoint as it goes, and its tables at the end."""

import json
from typing import Any, Self

import numpy as np

from fem_crista.analysis.branches.figure import draw_branch
from fem_crista.analysis.branches.log import BranchLog
from fem_crista.analysis.branches.result import Branch
from fem_crista.analysis.sweeps.axes import Axis
from fem_crista.case.schema import Case
from fem_crista.case.writer import VOXELS_FILE
from fem_crista.errors import InputError
from fem_crista.frames import Frame, State
from fem_crista.results import CASE, CHECKPOINT, FORMAT, archive
from fem_crista.results.checkpoint import Checkpoint, Fingerprint, read_checkpoint, write_checkpoint
from fem_crista.results.folder import Claim
from fem_crista.results.recorder import Extent
from fem_crista.results.tables import to_json_types, write_case, write_csv, write_json
from fem_crista.results.xdmf import Series, open_published

XDMF, H5 = "branch.xdmf", "branch.h5"
TABLE, DIAGRAM, SUMMARY = "branch.csv", "branch.png", "branch.json"
_START_AGAIN = "Choose another folder with -o, or start again with --force."


class BranchFiles:
    """Reads and writes the files of a branch. As a context manager, it closes them at the end.

    Only rank 0 calls its methods.

    Args:
        out: The claimed folder.
        case: The case to store beside the branch.
        identity: The settings that must be unchanged for the branch to be resumed.
    """

    def __init__(self, out: Claim, case: Case, identity: Fingerprint) -> None:
        self._out, self._case, self._identity = out, case, identity
        self._series: Series | None = None  # opened by the first checkpoint
        self._resumed_frames = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._series is not None:
            self._series.close()

    def read_checkpoint(self, resume: bool) -> tuple[State, BranchLog] | None:
        """Check that the branch's files can be written, and read the state to resume from.

        Returns the solver's state and the log of an earlier job. It returns None without `resume`,
        or if that job stored no point. Raises InputError if the folder holds another branch.
        """
        out = self._out
        out.check([XDMF, H5, TABLE, DIAGRAM, SUMMARY, CASE, CHECKPOINT])
        if not resume:
            return None
        present = set(out.files())
        if present <= {CASE, VOXELS_FILE, XDMF, H5}:  # written before the first checkpoint
            return None
        if not {CHECKPOINT, H5} <= present:
            raise InputError(f"{out.folder} holds no branch that can be resumed. {_START_AGAIN}")
        checkpoint = read_checkpoint(out.folder / CHECKPOINT)
        if changed := checkpoint.changed_keys(self._identity):
            raise InputError(
                f"{self._case.origin}: cannot resume the branch in {out.folder}, because this has "
                f"changed since it began: {', '.join(changed)}. {_START_AGAIN}"
            )
        self._resumed_frames = checkpoint.extent.frames
        try:
            with open_published(out.folder / H5) as file:
                frames = [archive.read_frame(file, index) for index in range(self._resumed_frames)]
        except (OSError, KeyError) as error:
            raise InputError(f"{out.folder / H5} is damaged ({error}). {_START_AGAIN}") from None
        records = json.loads(checkpoint.state["log"].item())
        return checkpoint.state, BranchLog(**records, frames=frames)

    def write_checkpoint(self, state: State, log: BranchLog) -> None:
        """Store the log's new shapes, and then a checkpoint of the solver's state and the log."""
        out = self._out
        if self._series is None:
            for name in SUMMARY, TABLE, DIAGRAM:  # those of an earlier job are out of date
                out.remove(name)
            if not self._resumed_frames:  # or else the folder has it, and it may be the input
                write_case(out, self._case)
            self._series = Series(out.path(XDMF), out.path(H5), self._resumed_frames)
        # The shapes first: a checkpoint promises that they are there.
        self._append_new_frames(log.frames).publish(durable=True)
        records = {name: value for name, value in vars(log).items() if name != "frames"}
        state = state | {"log": np.array(json.dumps(to_json_types(records)).encode())}
        checkpoint = Checkpoint(state, Extent(len(log.frames)), self._identity, self._identity)
        write_checkpoint(out.path(CHECKPOINT), checkpoint, durable=True)

    def write_result(self, result: Branch, axis: Axis, measure: str) -> None:
        """Write the last shapes, branch.csv, branch.json, and the diagram of a measure.

        `axis` names the varied key. A checkpoint must have been written before.
        """
        out = self._out
        # A step that ended the branch may have met bifurcations, which no checkpoint holds.
        self._append_new_frames(result.frames).publish()
        kinds = {point["index"]: point["kind"] for point in result.points}
        columns: dict[str, Any] = {
            axis.column: result.values,
            **result.measures,
            "unstable_modes": result.unstable_modes,
            "kind": [kinds.get(index) for index in range(len(result.values))],
        }
        write_csv(out.path(TABLE), columns)
        draw_branch(result, axis.label, measure, out.path(DIAGRAM))
        names = "key", "unit", "points", "end", "reason", "warnings"
        facts = {name: getattr(result, name) for name in names}
        write_json(out.path(SUMMARY), {"format": FORMAT} | facts)

    def _append_new_frames(self, frames: list[Frame]) -> Series:
        """Append the shapes of the branch that branch.h5 lacks so far, and return that series."""
        assert self._series is not None
        for frame in frames[self._series.count :]:
            self._series.append(frame)
        return self._series
