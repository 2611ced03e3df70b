"""What a saved run keeps of a search, so that it can be resumed."""

from typing import Any, ClassVar

Memory = dict[str, Any]  # Numbers and arrays.

# The keys of saved runs are promised, and these attributes have other names there.
_KEYS = {"reference": "least_residual", "exceedances": "alarms", "undersampled": "drowned"}


class Resumable:
    """An object whose attributes named in `SAVED` are saved. They may be `Resumable` too."""

    SAVED: ClassVar[tuple[str, ...]] = ()

    def memory(self) -> Memory:
        memory: Memory = {}
        for name in self.SAVED:
            value = getattr(self, name)
            memory |= value.memory() if isinstance(value, Resumable) else {_key(name): value}
        return memory

    def recall(self, memory: Memory) -> None:
        for name in self.SAVED:
            if isinstance(value := getattr(self, name), Resumable):
                value.recall(memory)
            else:
                setattr(self, name, memory[_key(name)])


def _key(name: str) -> str:
    return _KEYS.get(name, name.lstrip("_"))
