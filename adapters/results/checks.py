"""Named checks on a fit, each with a remedy."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass


@dataclass(frozen=True)
class Check:
    name: str
    ok: bool
    message: str
    remedy: str = ""

    def __str__(self) -> str:
        return f"{'ok    ' if self.ok else 'FAILED'} {self.name}: {self.message} {self.remedy}".rstrip()


def verdict(name: str, ok: object, passed: str, failed: str, remedy: str) -> Check:
    return Check(name, True, passed) if ok else Check(name, False, failed, remedy)


class Checks:
    """A fit's checks. Iterate over them, or look one up by its name."""

    def __init__(self, checks: Iterable[Check]) -> None:
        self._by_name: dict[str, Check] = {}
        for check in checks:
            old = self._by_name.get(check.name)
            if old is not None and old.ok == check.ok:
                remedy = " ".join(dict.fromkeys([old.remedy, check.remedy])).strip()
                self._by_name[check.name] = Check(check.name, check.ok, f"{old.message} {check.message}", remedy)
            elif old is None or old.ok:
                self._by_name[check.name] = check

    @property
    def ok(self) -> bool:
        return not self.failed

    @property
    def failed(self) -> list[Check]:
        return [check for check in self if not check.ok]

    def __iter__(self) -> Iterator[Check]:
        return iter(self._by_name.values())

    def __len__(self) -> int:
        return len(self._by_name)

    def __contains__(self, name: object) -> bool:
        return name in self._by_name

    def __getitem__(self, name: str) -> Check:
        return self._by_name[name]

    def __repr__(self) -> str:
        return "\n".join(map(str, self))
