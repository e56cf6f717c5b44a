"""The PETSc options of the plug-ins."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, replace

from petsc4py import PETSc


@dataclass(frozen=True)
class CycleOptions:
    """The shape of a cycle, for the SNES and the PC alike."""

    sweeps: int = 3
    cycle_type: str = "auto"

    def updated(self, options: PETSc.Options) -> "CycleOptions":
        sweeps = int(_number(options, "sweeps", self.sweeps, 1))
        return CycleOptions(sweeps, choice(options, "cycle_type", self.cycle_type, "auto v w"))

    def visits_twice(self, by_default: bool) -> bool:
        return self.cycle_type == "w" or (self.cycle_type == "auto" and by_default)

    def __str__(self) -> str:
        return f"cycle type {self.cycle_type}, {self.sweeps} sweeps before and after"


@dataclass(frozen=True)
class StressOptions:
    """The choices of the least-squares and the dual formulation."""

    truncation: str = "divergence"
    smoother: str = "patch"
    levels: int = 1000
    robin: float = 2.0
    robin_reduction: bool = False
    stationary: bool = False

    def updated(self, options: PETSc.Options) -> "StressOptions":
        reduction = options.getBool("robin_reduction", self.robin_reduction)
        stationary = options.getBool("stationary", self.stationary or reduction)
        truncation = "standard" if stationary else self.truncation
        return StressOptions(
            choice(options, "truncation", truncation, "divergence standard mask"),
            choice(options, "smoother", self.smoother, "patch hiptmair"),
            int(_number(options, "levels", self.levels, 2)),
            _number(options, "robin", self.robin, 0),
            reduction,
            stationary,
        )

    def __str__(self) -> str:
        return f"{self.truncation} truncation, {self.smoother} smoother"


FALLBACKS = "strong_smoother interior_start factorisation"


@dataclass(frozen=True)
class FallbackOptions:
    """Whether each fallback for a poor rate is used ``always``, ``never`` or when needed."""

    strong_smoother: str = "auto"
    interior_start: str = "auto"
    factorisation: str = "auto"

    def updated(self, options: PETSc.Options) -> "FallbackOptions":
        modes = "auto always never"
        return FallbackOptions(*(choice(options, *item, modes) for item in asdict(self).items()))


@dataclass(frozen=True)
class MethodOptions:
    """The choices of a solver. The PETSc solvers inside it read theirs under `prefix`."""

    method: str = "tnnmg"
    start: str = "nested"
    damped: bool = False
    cycle: CycleOptions = CycleOptions()
    coarse_bounds: str = "b"
    stress: StressOptions = StressOptions()
    fallbacks: FallbackOptions = FallbackOptions()
    prefix: str = ""

    def updated(self, options: PETSc.Options) -> "MethodOptions":
        method = choice(options, "type", self.method, "tnnmg truncated standard gs")
        # Gauss-Seidel alone means no help from coarse levels, and counts single sweeps.
        base = replace(self, start="cold", cycle=CycleOptions(1)) if method == "gs" else self
        result = MethodOptions(
            method,
            choice(options, "start", base.start, "nested cold"),
            options.getBool("damped", base.damped),
            base.cycle.updated(options),
            choice(options, "coarse_bounds", base.coarse_bounds, "a b c d"),
            base.stress.updated(options),
            base.fallbacks.updated(options),
            options.prefix or "",
        )
        if result.damped and method not in ("truncated", "standard"):
            raise ValueError(
                f"-{options.prefix}damped needs -{options.prefix}type truncated or standard."
            )
        return result

    def __str__(self) -> str:
        return f"type {self.method}{', damped' * self.damped}, {self.start} start, {self.cycle}"


def check_names(names: Iterable[str], known: Mapping[str, str | None]) -> None:
    """Refuse an option that PETSc would ignore. `known` lists the names after each prefix."""
    for prefix, own in ({"pc_tmg_": "sweeps cycle_type"} | dict(known)).items():
        options = (own or "").split()
        for name in names:
            rest = name.removeprefix(prefix)
            if rest != name and rest not in options and not rest.startswith(("pc_", "mg_", "ksp_")):
                listed = ", ".join(prefix + option for option in options) or f"none in {prefix}"
                raise ValueError(
                    f"There is no option {name} for this problem. There are: {listed}."
                )


def _number(options: PETSc.Options, name: str, default: float, least: float) -> float:
    text, kind = options.getString(name, str(default)), type(default)
    with suppress(ValueError):
        if least <= kind(text) < float("inf"):
            return kind(text)
    noun = "an integer" if kind is int else "a number"
    raise ValueError(f"-{options.prefix}{name} must be {noun} of {least} or more, not '{text}'.")


def choice(options: PETSc.Options, name: str, default: str, allowed: str) -> str:
    value = options.getString(name, default).lower()
    if value not in allowed.split():
        raise ValueError(
            f"-{options.prefix}{name} must be one of {', '.join(allowed.split())}, not '{value}'."
        )
    return value
