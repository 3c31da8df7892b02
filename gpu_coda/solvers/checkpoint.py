"""The state of a solver between iterations, kept where a later run can take it up."""

from typing import Any, TypeVar

State = TypeVar("State")


class Checkpoint:
    """This one keeps nothing; store.checkpoints has the one that writes to disk.

    A solver holds all that it needs to go on in parts. Each is a dataclass of numbers, strings, host or
    device arrays, and lists of those. The solver calls `offer` whenever its parts are whole.
    """

    def __init__(self) -> None:
        self.state: dict[str, Any] = {}

    def part(self, name: str, initial: State) -> State:
        """The state of one piece of the work, as an earlier run left it, or else `initial`."""
        found = self.state.setdefault(name, initial)
        if isinstance(found, dict):  # as it was read from disk
            self.state[name] = type(initial)(**found)
        return self.state[name]

    def forget(self, name: str) -> None:
        """Free a part that is no longer needed."""
        del self.state[name]

    def offer(self) -> None:
        """A chance to save."""

    def within(self, name: str) -> "Checkpoint":
        """For a further solver, whose parts may have the same names."""
        return _Within(self, name)


class _Within(Checkpoint):
    def __init__(self, whole: Checkpoint, name: str) -> None:
        self._whole = whole
        self._name = name

    def part(self, name: str, initial: State) -> State:
        return self._whole.part(f"{self._name}: {name}", initial)

    def forget(self, name: str) -> None:
        self._whole.forget(f"{self._name}: {name}")

    def offer(self) -> None:
        self._whole.offer()
