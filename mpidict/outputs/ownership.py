"""The rule for what a run may replace: only an unchanged output of an earlier run on the same input."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing

import xxhash

from mpidict.errors import reporting
from mpidict.network.ranks import Ranks
from mpidict.network.workers import Workers
from mpidict.outputs.kinds import Output, Piece
from mpidict.outputs.receipts import Receipt, Receipts
from mpidict.store.inputs import Status

Members = dict[str, str]

# An output of more bytes than this is not read again while the statuses of its files are as they were. A smaller one
# is, since it can change within the second in which it was written, which is all that Lustre records.
_LARGE = 2**24


def hashed(*facts: object) -> str:
    return hashlib.sha256(ascii(facts).encode()).hexdigest()[:32]


def stamp_of(statuses: Mapping[str, Status]) -> str:
    return hashed(sorted((name, *status) for name, status in statuses.items()))


def last_change(statuses: Mapping[str, Status]) -> int:
    return max(status.ctime for status in statuses.values())


def checksums(
    list_pieces: Callable[[], list[list[Piece]]], world: Ranks, readers: Sequence[int], threads: int
) -> list[Members]:
    """Collective. The members of each output whose pieces the root lists. The `readers` share the work."""
    pieces = world.on_root(list_pieces)
    work = [digest for own in pieces for _, digest in own]

    def read_share() -> list[bytes]:
        share = work[readers.index(world.rank) :: len(readers)] if world.rank in readers else []
        with closing(Workers(threads)) as workers:
            return workers.each(lambda digest: digest(), share)

    shares = [iter(theirs) for theirs in world.allgather(world.raise_collectively(read_share))]
    digests = (next(shares[readers[number % len(readers)]]) for number in range(len(work)))
    found = []
    for own in pieces:
        sums = {name: xxhash.xxh3_64() for name, _ in own}
        for name, _ in own:
            sums[name].update(next(digests))
        found.append({name: checksum.hexdigest() for name, checksum in sums.items()})
    return found


class Ownership:
    """Judges what lies under the names of a run's outputs, on one process.

    `content` stands for what the run's inputs hold, so that they may move. The `inputs` themselves are never an
    earlier output that may be replaced.
    """

    def __init__(self, receipts: Receipts, content: str, is_input: Callable[[Output], bool]) -> None:
        self._receipts, self._content, self._is_input = receipts, content, is_input
        self._passed: dict[Output, tuple[str, Members]] = {}

    def origins(self, output: Output) -> list[str]:
        """An input is the same as before if it is in the same place, or if it holds the same."""
        return [hashed([str(path.resolve()) for path in output.sources]), self._content]

    def release(self, output: Output) -> bool:
        """Allow the run to replace what is there now, even after it has been stopped. Returns whether anything is."""
        if statuses := output.statuses(output.path):
            self._receipts.released[str(output.target.parent / output.name)] = last_change(statuses)
        return bool(statuses)

    def in_doubt(self, outputs: Sequence[Output]) -> dict[Output, str]:
        """The outputs whose contents must be read to judge them, each with its stamp."""
        doubtful = {}
        for output in outputs:
            with reporting(str(output)):
                statuses = output.statuses(output.path)
            released = self._receipts.released.get(str(output.target.parent / output.name), 0)
            if statuses and last_change(statuses) <= released:
                continue
            if self._is_input(output):
                raise output.refusal("is also an input")
            if not statuses or self._passed.get(output, ("",))[0] == (stamp := stamp_of(statuses)):
                continue
            is_large = sum(status.size for status in statuses.values()) > _LARGE
            stamped = (one for one in self._receipts.of(output.name) if one.stamp == stamp)
            if is_large and (receipt := next(stamped, None)):
                self.judge(output, stamp, receipt.members)
            else:
                doubtful[output] = stamp
        return doubtful

    def judge(self, output: Output, stamp: str, members: Members) -> None:
        """Refuse to replace these `members`, unless a run delivered them. A store may have lost some since."""
        origins = set(self.origins(output))

        def is_unchanged(receipt: Receipt) -> bool:
            return members.items() <= receipt.members.items()

        def is_of_this_input(receipt: Receipt) -> bool:
            return not origins.isdisjoint(receipt.origins)

        if members and not any(
            is_unchanged(one) and is_of_this_input(one) for one in self._receipts.of(output.name)
        ):
            if any(map(is_unchanged, self._receipts.of(output.name))):
                raise output.refusal("is the result of another input")
            if any(map(is_of_this_input, self._receipts.of(output.name))):
                raise output.refusal("has changed since it was written")
            raise output.refusal("exists, and no run in this place has a receipt for it")
        self._passed[output] = stamp, members

    def is_current(self, output: Output, result: str) -> bool:
        """Whether the output was whole when it was judged, and was written from that `result`."""
        members = self._passed.get(output, ("", {}))[1]
        return any((one.members, one.result) == (members, result) for one in self._receipts.of(output.name))
