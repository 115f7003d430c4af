"""The devices that a run has given up."""

from jaxpop.runtime.device.protocol import Device


def failure(device: Device, reason: str) -> str:
    return f"{device.facts.name} cannot be used: {reason}"


def refusal(message: str) -> ValueError:
    """For a user who asked for a GPU, and would not want the CPU in its place."""
    return ValueError(f"{message}; see `jaxpop devices`, or leave the device out to run on the CPU")


class Faults:
    def __init__(self, are_errors: bool = False) -> None:
        self.are_errors = are_errors
        self._notices: dict[Device | None, str] = {}

    def __contains__(self, device: object) -> bool:
        return device in self._notices

    def add(self, device: Device, message: str) -> None:
        self._notices.setdefault(device, f"{message}; its work goes on with the CPU")

    def note(self, message: str) -> None:
        """Keep word of work that no device could take."""
        self._notices.setdefault(None, message)

    @property
    def notices(self) -> list[str]:
        return list(self._notices.values())
