"""The state of a solver between iterations, kept where a later run can take it up."""

from typing import Any


class Checkpoint:
    """This one keeps nothing; store.checkpoints has the one that writes to disk.

    A solver holds all that it needs to go on in `state`: numbers, strings, device arrays, and lists and
    dictionaries of those. It calls `offer` whenever that is whole.
    """

    def __init__(self) -> None:
        self.state: dict[str, Any] = {}

    def part(self, name: str, **initial: Any) -> dict[str, Any]:
        """The state of one piece of the work, as an earlier run left it or else new."""
        return self.state.setdefault(name, initial)

    def offer(self) -> None:
        """A chance to save."""
