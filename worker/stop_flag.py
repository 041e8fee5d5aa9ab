"""How a process remembers that it has been told to stop."""


class StopFlag:
    """It takes no lock, so a signal handler can raise it."""

    raised_by: int | None = None

    @property
    def raised(self) -> bool:
        return self.raised_by is not None

    def on_signal(self, number: int, _frame: object) -> None:
        self.raised_by = number
