"""The state of a solver between iterations, kept where a later run can take it up."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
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

    @property
    def due(self) -> bool:
        """The next offer would be taken."""
        return False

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

    @property
    def due(self) -> bool:
        return self._whole.due

    def offer(self) -> None:
        self._whole.offer()


class SharedCheckpoint(_Within):
    """For solvers that may run at once, in threads. It is saved only while all of them are between iterations."""

    def __init__(self, whole: Checkpoint, name: str) -> None:
        super().__init__(whole, name)
        self._changed = threading.Condition()
        self._at_work = 0
        self._spoilt = False

    @contextmanager
    def of_solver(self, name: str) -> Iterator[Checkpoint]:
        with self._changed:
            self._at_work += 1
        try:
            yield self.within(name)
        except BaseException:
            self._spoilt = True  # its state may be half changed
            raise
        finally:
            with self._changed:
                self._at_work -= 1
                self._changed.notify_all()

    def offer(self) -> None:
        with self._changed:
            self._at_work -= 1
            try:
                self._changed.notify_all()
                self._changed.wait_for(lambda: self._spoilt or not (self.due and self._at_work))
                if not (self._at_work or self._spoilt):
                    super().offer()
            finally:  # after Ctrl-C or a full disk too, or the others would wait for ever
                self._at_work += 1
