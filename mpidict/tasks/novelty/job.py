"""A stream of documents through a detector, as a job whose step is one block."""

import time
import warnings
from dataclasses import dataclass
from datetime import date, timedelta
from typing import TYPE_CHECKING, Any

import numpy as np

from mpidict.errors import InputError
from mpidict.network.network import Network
from mpidict.store.snapshot import Snapshot
from mpidict.tasks.novelty.detector import Detector, Verdict
from mpidict.tasks.novelty.storage import load_detector, pack, save_detector

if TYPE_CHECKING:
    from mpidict.formats.documents import Documents
    from mpidict.store.reading import Archive

PERIODS = ("day", "week", "month", "year")
UNKNOWN = -1  # in `truth`, where 1 is a label that no earlier block had and 0 is any other
_EXCERPT = 200  # characters


def blocks_by_count(n_documents: int, size: int) -> list[np.ndarray]:
    return np.split(np.arange(n_documents), range(size, n_documents, size))


def blocks_by_date(dates: list[date], period: str) -> tuple[list[np.ndarray], list[str]]:
    """The documents of each period that has any, earliest first, and its first day. Weeks start on Monday."""
    start = {
        "day": lambda day: day,
        "week": lambda day: day - timedelta(day.weekday()),
        "month": lambda day: day.replace(day=1),
        "year": lambda day: day.replace(month=1, day=1),
    }[period]
    members: dict[date, list[int]] = {}
    for row, day in enumerate(dates):
        members.setdefault(start(day), []).append(row)
    return [np.array(members[day]) for day in sorted(members)], [day.isoformat() for day in sorted(members)]


@dataclass(frozen=True)
class Stream:
    """`blocks` has the rows of `documents` that arrive together, and `periods` their dates if they have any."""

    documents: "Documents"
    blocks: list[np.ndarray]
    periods: list[str] | None = None


class NoveltyJob:
    """Only the root has the `stream` and keeps the results; it hands each block to the others.

    After the last block, the ℓ1 methods go through the stream once more for the reconstruction error.
    """

    def __init__(
        self,
        network: Network,
        detector: Detector,
        stream: Stream | None,
        labels_seen: list[str],
    ) -> None:
        self._network, self._detector, self._stream = network, detector, stream
        self._n_blocks = network.world.broadcast(len(stream.blocks) if stream else 0)
        self._n_steps = self._n_blocks * (1 if detector.settings.method == "distributed" else 2)
        self._state: dict[str, Any] = {
            "step": 0,
            "blocks": [],
            "topics": [],
            "labels_seen": labels_seen,
            "error": 0.0,
        }
        count = len(stream.documents.ids) if stream else 0
        self._results = {
            "block": np.zeros(count, np.int32),
            "score": np.full(count, np.nan),
            "novel": np.zeros(count, np.int8),
            "truth": np.full(count, UNKNOWN, np.int8),
        }
        if stream and self._n_blocks == 1 and not detector.blocks:
            warnings.warn(
                "all documents fall in the first block, which only trains: none is scored", stacklevel=1
            )

    @property
    def finished(self) -> bool:
        return self._state["step"] == self._n_steps

    @property
    def progress(self) -> tuple[str, float]:
        step, blocks = self._state["step"], self._n_blocks
        if step < blocks:
            return f"{step} of {blocks} blocks learned", step / blocks * (
                1 if self._n_steps == blocks else 0.9
            )
        return "measuring the reconstruction error", 0.9 + 0.1 * (step - blocks) / blocks

    def step(self) -> None:
        began, stream, network = time.monotonic(), self._stream, self._network
        again, block = divmod(self._state["step"], self._n_blocks)
        contents = network.world.broadcast(
            stream.documents.contents[stream.blocks[block]] if stream else None
        )
        if again:
            self._state["error"] += float(self._detector.costs(network, contents, learned=True).sum())
        else:
            verdict = self._detector.observe(network, contents)
            if stream:
                self._record(stream, block, verdict, contents, time.monotonic() - began)
        self._state["step"] += 1
        if self.finished and not self._detector.learner.n_atoms:
            raise InputError(
                "no document has a word in it, stop words aside; is the right column taken for the text?"
            )

    def _record(self, stream: Stream, block: int, verdict: Verdict, contents: Any, seconds: float) -> None:
        rows, number, documents = stream.blocks[block], self._detector.blocks - 1, stream.documents
        for name, values in (("block", number), ("score", verdict.scores), ("novel", verdict.novel)):
            self._results[name][rows] = values
        if documents.labels:
            labels, seen = [documents.labels[row] for row in rows], set(self._state["labels_seen"])
            if seen:
                self._results["truth"][rows] = [label not in seen if label else UNKNOWN for label in labels]
            self._state["labels_seen"] = sorted(seen.union(labels) - {""})
        self._state["blocks"].append(
            {
                "block": number,
                **({"period": stream.periods[block]} if stream.periods else {}),
                "documents": len(rows),
                "novel": int(verdict.novel.sum()),
                "threshold": verdict.threshold if number else None,
                "seconds": seconds,
            }
        )
        for topic in verdict.topics:
            text = contents[topic["typical"]] if isinstance(contents, list) else ""
            self._state["topics"].append(
                {
                    "block": number,
                    "documents": topic["documents"],
                    "words": topic["words"],
                    "typical_id": documents.ids[rows[topic["typical"]]],
                    "typical_text": " ".join(text.split())[:_EXCERPT],
                }
            )

    def snapshot(self) -> Snapshot:
        results = self._results | {"id": pack(self._stream.documents.ids if self._stream else [])}
        arrays: dict[str, Any] = {f"documents/{name}": values for name, values in results.items()}
        return save_detector(self._detector, self._network) | Snapshot({"stream": self._state}, arrays)

    def restore(self, archive: "Archive") -> None:
        self._detector = load_detector(archive, self._network, self._detector.layout, self._detector.settings)
        self._state = archive.values["stream"]
        if self._stream:
            self._results = {name: archive.read(f"documents/{name}") for name in self._results}
