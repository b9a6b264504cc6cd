"""The class that every method is, ours and yours."""

import dataclasses
import reprlib
from collections.abc import Hashable, Mapping
from functools import partial
from types import MappingProxyType
from typing import Any, ClassVar, Self

import cvxpy as cp

from balancing.errors import DataError, InfeasibleError, hardest, suggestion
from balancing.modelling.arm import Arm
from balancing.modelling.calling import call
from balancing.modelling.task import Task
from balancing.modelling.weighting import Weighting
from balancing.solving.tracing import uses
from balancing.support.arrays import Array


class Method:
    """A way to find weights. Subclass it as a frozen dataclass, whose fields are then its options.

    Write one of `declare`, `declare_jointly` and `weigh`. The class attributes are the one record of what the method
    can do, and a call that asks for more is refused by name.

    Attributes:
        signed: Whether the weights may be negative.
        estimands: Those that it serves. `reweight` and `target=` need "ATT".
        designs: Those that it serves, of "by", "ADRF", "over_time" and "observed". The second and third need "ATE".
        needs_outcome: True asks for `outcome=` before any work. Otherwise it is asked for when it is first read.
        needs_terms: False if it also has a meaning without covariates, which a panel may lack.
        takes_constraints: Whether it can honour `constraints=`.
        takes_many_arms: Whether there may be three or more arms.
        takes_target_means: Whether means alone can describe the target.
        needs_all_rows: What keeps it from fitting a Dask DataFrame, such as "its kernel", so that it is refused before
            any work. Otherwise it is refused where it first asks for all the rows.
        kernel: If it has a `Kernel` here, the kernel distance of its fits is measured in that one.
        warning_on_signs: Words that end a warning about negative weights. Without any, those get only a note.
        declares_once: See `Tolerant`, for which alone it counts.
        merges_rows: Whether rows with the same terms may merge into one, with the sum of their sampling weights. Its
            replicate weights are then found faster. A subclass that finds its weights otherwise does not inherit it.
        pools_periods: Whether it weighs a table of person-periods at once, as `in_stages` does. Otherwise it is run in
            each period.
        joint_name: The key of `declare_jointly`'s problem in `Fit.problems`.
        note_on_formulation: A sentence for the end of `Fit.formulation`, such as a step that is no CVXPY problem.
        is_joint: Whether its declaration is `declare_jointly`. The class sets this itself.
        inherits_weigh: Whether it has a declaration that is newer than its `weigh`. The class sets this too.
    """

    signed = False
    estimands: ClassVar[tuple[str, ...]] = ("ATT", "ATC", "ATE", "AO")
    designs: ClassVar[tuple[str, ...]] = ("by", "ADRF", "over_time", "observed")
    needs_outcome = False
    needs_terms = True
    takes_constraints = True
    takes_many_arms = True
    takes_target_means = True
    needs_all_rows = ""
    warning_on_signs = ""
    joint_name = "joint"
    note_on_formulation = ""
    declares_once = False
    merges_rows = False
    pools_periods = False
    is_joint = False
    inherits_weigh = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        new = redefined(cls, "declare", "declare_jointly", "weigh")
        if new & {"declare", "declare_jointly"}:
            cls.is_joint = "declare_jointly" in new
        if redefined(cls, "declare", "declare_jointly", "weigh", "solve_declared"):
            cls.merges_rows = vars(cls).get("merges_rows", False)
        if new:
            cls.inherits_weigh = "weigh" not in new

    def declare(self, arm: Arm) -> cp.Problem:
        """The problem in one arm's weights. It is solved for each reweighted arm in turn."""
        raise DataError(f"{self.name} must define declare(arm), declare_jointly(arms) or weigh(task).")

    def declare_jointly(self, arms: Mapping[Hashable, Arm]) -> cp.Problem:
        """One problem in the weights of all the reweighted arms, which `arms` holds by label."""
        raise DataError(f"{self.name} declares no joint problem.")

    def weigh(self, task: Task) -> Weighting | Mapping[Hashable, Array]:
        """Find the weights: each reweighted arm's on any scale, or a `Weighting`. By default, `solve_declared`.

        Write this for a method that alternates, or that solves for coefficients and computes its weights from them.
        """
        return self.solve_declared(task)

    def solve_declared(self, task: Task) -> Weighting:
        """Solve what `declare` or `declare_jointly` gives. A `weigh` of your own may build on the result."""
        task.declarers.append(self)
        if self.is_joint:
            task.solve_declared(self.joint_name, self, partial(declared, self), list(task.join().values()))
        else:
            failures = []
            for label, arm in task.arms.items():
                try:
                    kept = self._kept_problem(task, arm)
                    task.solve_declared(label, self, partial(declared, self), [arm], kept)
                except InfeasibleError as error:
                    failures.append(error)
            if failures:
                raise hardest(failures)
        return task.weighting({label: task.solved[label].solutions[label].w for label in task.arms})

    def _kept_problem(self, task: Task, arm: Arm) -> cp.Problem | None:
        """A problem that the task has solved before, if new values of its parameters turn it into this method's."""
        return None

    @property
    def name(self) -> str:
        """The name in tables and messages."""
        return type(self).__name__

    @property
    def options(self) -> list[str]:
        """The names of the options."""
        return list(self.option_values)

    @property
    def option_values(self) -> dict[str, Any]:
        """Each option's value."""
        return {name: getattr(self, name) for name in self.option_defaults}

    @property
    def option_defaults(self) -> dict[str, Any]:
        """Each option's default, or `dataclasses.MISSING`."""
        fields: tuple[Any, ...] = dataclasses.fields(self) if dataclasses.is_dataclass(self) else ()
        return {
            field.name: field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
            for field in fields
            if field.init
        }

    @property
    def short_name(self) -> str:
        """The name, with the options that are not at their defaults."""
        defaults = self.option_defaults
        changed = {name: value for name, value in self.option_values.items() if not _is_same(value, defaults[name])}
        return spelled(self.name, changed)

    def with_options(self, changes: Mapping[str, Any]) -> Self:
        """The same method with some options changed."""
        check_options(self, changes)
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def __repr__(self) -> str:
        return spelled(self.name, self.option_values)


def is_attribute(method: Method, name: str) -> bool:
    """Whether a method's class has a plain value of this name, which its author may have meant for an option."""
    return hasattr(type(method), name) and not hasattr(Method, name) and not callable(getattr(type(method), name))


def redefined(kind: type[Method], *names: str) -> set[str]:
    """Those of some methods that a class does not simply inherit from its parent."""
    parent = next(base for base in kind.__bases__ if issubclass(base, Method))
    return {name for name in names if getattr(kind, name) is not getattr(parent, name)}


def check_options(method: Method, names: Mapping[str, Any]) -> None:
    known = method.option_defaults
    for name in names:
        if name not in known:
            hint = suggestion(name, known) if known else "It has none."
            if is_attribute(method, name):
                hint += " To make it one, give it a type, and decorate the class with @dataclass(frozen=True)."
            raise DataError(f"{method.name} has no option {name!r}. {hint}")


def spelled(name: str, options: Mapping[str, Any]) -> str:
    """A method as it is typed, on one short line even if an option is a large array."""
    brief = reprlib.Repr()
    brief.maxdict, brief.maxstring, brief.maxother = 12, 60, 60
    given = (f"{key}={' '.join(brief.repr(value).split())}" for key, value in options.items())
    return f"{name}({', '.join(given)})" if options else name


def _is_same(value: Any, default: Any) -> bool:
    try:
        return value is default or bool(value == default)
    except (TypeError, ValueError):  # an array has no one truth value
        return False


def declared(method: Method, arms: list[Arm]) -> cp.Problem:
    """A declaration's problem, or an error that names its mistake."""
    declare: Any = method.declare_jointly if method.is_joint else method.declare
    argument = MappingProxyType({arm.label: arm for arm in arms}) if method.is_joint else arms[0]
    problem = call(declare, argument, f"method {method.name}", arms)
    if not isinstance(problem, cp.Problem):
        raise DataError(
            f"Your method {method.name} returned a {type(problem).__name__}. It must return a cp.Problem in "
            "arm.w, such as cp.Problem(cp.Minimize(cp.mean(arm.w**2)), [cp.mean(arm.w) == 1, arm.imbalance == 0])."
        )
    for arm in arms:
        if not (isinstance(arm.w, cp.Expression) and uses(arm.w, problem.objective, *problem.constraints)):
            raise DataError(
                f"The problem of your method {method.name} does not use arm.w, which holds the weights of arm "
                f"{arm.label!r}."
            )
    return problem
