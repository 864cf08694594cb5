"""The folder of a branch: its shapes and its checkpoint as it goes, and its tables at the end."""

import json
from typing import Self

import numpy as np

from fem_crista.analysis.branches.figure import draw_branch
from fem_crista.analysis.branches.log import Log
from fem_crista.analysis.branches.result import Branch
from fem_crista.analysis.sweeps.axes import Axis
from fem_crista.case.schema import Case
from fem_crista.errors import InputError
from fem_crista.frames import State
from fem_crista.results import CASE, CHECKPOINT, FORMAT, archive
from fem_crista.results.checkpoint import Checkpoint, Fingerprint, read_checkpoint, write_checkpoint
from fem_crista.results.folder import Claim
from fem_crista.results.recorder import Extent
from fem_crista.results.tables import plain, write_case, write_csv, write_json
from fem_crista.results.xdmf import Series, open_published

XDMF, H5, TABLE, DIAGRAM, SUMMARY = (
    f"branch.{end}" for end in ("xdmf", "h5", "csv", "png", "json")
)
_AFRESH = "Choose another folder with -o, or start again with --force."


class BranchFiles:
    """Only rank 0 calls its methods. `identity` is what a resumed branch must share."""

    def __init__(self, out: Claim, case: Case, identity: Fingerprint) -> None:
        self._out, self._case, self._identity = out, case, identity
        self._series: Series | None = None
        self._kept = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._series is not None:
            self._series.close()

    def stored(self, resume: bool) -> tuple[State, Log] | None:
        """With `resume`, what an earlier job got to, if it got to any point."""
        out = self._out
        out.check([XDMF, H5, TABLE, DIAGRAM, SUMMARY, CASE, CHECKPOINT])
        if not resume or not set(out.files()) - {CASE, XDMF, H5}:
            return None
        if not {CHECKPOINT, H5} <= {*out.files()}:
            raise InputError(f"{out.folder} holds no branch that can be resumed. {_AFRESH}")
        checkpoint = read_checkpoint(out.folder / CHECKPOINT)
        if changed := checkpoint.changed_keys(self._identity):
            raise InputError(
                f"{self._case.origin}: cannot resume the branch in {out.folder}, because this has "
                f"changed since it began: {', '.join(changed)}. {_AFRESH}"
            )
        self._kept = checkpoint.extent.frames
        try:
            with open_published(out.folder / H5) as file:
                frames = [archive.read_frame(file, index) for index in range(self._kept)]
        except (OSError, KeyError) as error:
            raise InputError(f"{out.folder / H5} is damaged ({error}). {_AFRESH}") from None
        return checkpoint.state, Log(**json.loads(checkpoint.state["log"].item()), frames=frames)

    def store(self, state: State, log: Log) -> None:
        out = self._out
        if self._series is None:
            for name in SUMMARY, TABLE, DIAGRAM:
                out.remove(name)
            if not self._kept:  # or else the folder has it, and it may be this job's input
                write_case(out, self._case)
            self._series = Series(out.path(XDMF), out.path(H5), self._kept)
        for frame in log.frames[self._series.count :]:
            self._series.append(frame)
        # The shapes first: a checkpoint promises that they are there.
        self._series.publish(durable=True)
        notes = json.dumps(plain({k: v for k, v in vars(log).items() if k != "frames"}))
        state = state | {"log": np.array(notes.encode())}
        checkpoint = Checkpoint(state, Extent(len(log.frames)), self._identity, self._identity)
        write_checkpoint(out.path(CHECKPOINT), checkpoint, durable=True)

    def conclude(self, result: Branch, axis: Axis, measure: str) -> None:
        out, kinds = self._out, {point["index"]: point["kind"] for point in result.points}
        columns = {axis.column: result.values, **result.measures}
        columns["unstable_modes"] = result.unstable_modes
        kind = [kinds.get(index) for index in range(len(result.values))]
        assert self._series is not None
        # A step that ended the branch may have met bifurcations, which no checkpoint holds.
        for frame in result.frames[self._series.count :]:
            self._series.append(frame)
        self._series.publish()
        write_csv(out.path(TABLE), columns | {"kind": kind})
        draw_branch(result, axis.label, measure, out.path(DIAGRAM))
        facts = "key", "unit", "points", "end", "reason", "warnings"
        write_json(out.path(SUMMARY), {"format": FORMAT} | {k: getattr(result, k) for k in facts})
