"""Which of a run's numbered blocks have come."""

import bisect


class Ledger:
    """Tells new blocks from repeated ones, in any order, and knows the gaps. A run's first block is number 0.

    Examples
    --------
    >>> ledger = Ledger()
    >>> [ledger.admit(number) for number in (0, 3, 3, 1)], ledger.gaps
    ([True, True, False, True], [(2, 3)])
    """

    def __init__(self) -> None:
        #: Each is (first missing number, next number that came).
        self.gaps: list[tuple[int, int]] = []
        self._end = 0

    def expect(self, blocks: int) -> None:
        """Learn that the run has at least this many blocks."""
        if blocks > self._end:
            self.gaps = [*self.gaps, (self._end, blocks)]
            self._end = blocks

    def admit(self, number: int) -> bool:
        """Note a block, and return whether it is new."""
        if number >= self._end:
            self.expect(number)
            self._end = number + 1
            return True
        place = bisect.bisect_right(self.gaps, number, key=lambda gap: gap[0]) - 1
        if place < 0 or number >= self.gaps[place][1]:
            return False
        first, end = self.gaps[place]
        rest = [(low, high) for low, high in ((first, number), (number + 1, end)) if low < high]
        self.gaps = self.gaps[:place] + rest + self.gaps[place + 1 :]
        return True

    @property
    def missing(self) -> int:
        """How many blocks have not come."""
        return sum(end - first for first, end in self.gaps)
