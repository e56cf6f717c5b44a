"""The PETSc options of the plug-ins."""

from collections.abc import Iterable
from dataclasses import dataclass

from petsc4py import PETSc


@dataclass(frozen=True)
class CycleOptions:
    """The shape of a cycle, for the SNES and the PC alike."""

    sweeps: int = 3
    cycle_type: str = "auto"

    def updated(self, options: PETSc.Options) -> "CycleOptions":
        text = options.getString("sweeps", str(self.sweeps))
        if not (text.isdecimal() and int(text) > 0):
            raise ValueError(f"-{options.prefix}sweeps must be a positive integer, not '{text}'.")
        return CycleOptions(int(text), _choice(options, "cycle_type", self.cycle_type, "auto v w"))

    def visits_twice(self, aggregated: bool) -> bool:
        """Tell whether to visit a level twice, given whether GAMG made the levels below it."""
        return self.cycle_type == "w" or (self.cycle_type == "auto" and aggregated)

    def __str__(self) -> str:
        return f"cycle type {self.cycle_type}, {self.sweeps} sweeps before and after"


@dataclass(frozen=True)
class MethodOptions:
    """The choices of `MonotoneMultigrid`."""

    method: str = "tnnmg"
    start: str = "nested"
    damped: bool = False
    cycle: CycleOptions = CycleOptions()

    def updated(self, options: PETSc.Options) -> "MethodOptions":
        method = _choice(options, "type", self.method, "tnnmg truncated standard gs")
        # Gauss-Seidel alone means no help from coarse levels, and counts single sweeps.
        base = MethodOptions(start="cold", cycle=CycleOptions(1)) if method == "gs" else self
        result = MethodOptions(
            method,
            _choice(options, "start", base.start, "nested cold"),
            options.getBool("damped", base.damped),
            base.cycle.updated(options),
        )
        if result.damped and method not in ("truncated", "standard"):
            raise ValueError(
                f"-{options.prefix}damped needs -{options.prefix}type truncated or standard."
            )
        return result

    def __str__(self) -> str:
        return f"type {self.method}{', damped' * self.damped}, {self.start} start, {self.cycle}"


def check_names(names: Iterable[str]) -> None:
    """Refuse a misspelt option of the plug-ins, which PETSc would ignore."""
    cycle = ["sweeps", "cycle_type"]
    for prefix, own in (("snes_mmg_", ["type", "start", "damped", *cycle]), ("pc_tmg_", cycle)):
        for name in names:
            rest = name.removeprefix(prefix)
            if rest != name and rest not in own and not rest.startswith(("pc_", "mg_")):
                known = ", ".join(prefix + option for option in own)
                raise ValueError(f"There is no option {name}. There are: {known}.")


def _choice(options: PETSc.Options, name: str, default: str, allowed: str) -> str:
    value = options.getString(name, default).lower()
    if value not in allowed.split():
        raise ValueError(
            f"-{options.prefix}{name} must be one of {', '.join(allowed.split())}, not '{value}'."
        )
    return value
