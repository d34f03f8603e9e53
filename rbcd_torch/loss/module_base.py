"""What the modules share: options that are attributes, warm starts by key, and pickling."""

import time
from collections.abc import Callable, Hashable
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from torch import Tensor, nn

from .._common import checks
from .._common.public import PICKLE_VERSION, check_pickle
from .._released import module_options
from ..solver.ground.named import FunctionMetric, Metric, read_metric
from ..solver.options import DEFAULTS
from .evaluate import Starts, evaluate, is_training
from .reading.inputs import Distance, Inputs, Penalties, Period
from .reading.penalties import choose_penalty
from .settings import Settings, read_settings
from .warm_stats import Tally, WarmStats

#: A module keeps the warm starts of this many keys.
_KEPT_KEYS = 64
#: These options may be, or hold, modules and parameters. Those are then the loss module's own.
_LEARNED_OPTIONS = ("metric", "unmatched", "unbalanced")


class WarmStarts:
    """It holds the warm starts of the keys used last, apart for training and for evaluation.

    Each step is one operation on a dict, so threads need no lock.
    """

    def __init__(self) -> None:
        self._training: dict[Hashable, Starts] = {}
        self._evaluation: dict[Hashable, Starts] = {}

    def get(self, key: Hashable, training: bool) -> Starts:
        """Evaluation may borrow the start that training left, but never replaces it."""
        key = _hashable(key)
        store = self._training if training else self._evaluation
        return store.get(key) or self._training.get(key, {})

    def put(self, key: Hashable, training: bool, starts: Starts) -> None:
        key = _hashable(key)
        store = self._training if training else self._evaluation
        store.pop(key, None)
        if starts:
            store[key] = starts
            for oldest in list(store)[:-_KEPT_KEYS]:
                store.pop(oldest, None)


def _hashable(key: Any) -> Hashable:
    """Tensors and arrays do not hash by their values."""
    is_array = key is not None and isinstance(key, Tensor | np.ndarray)
    return tuple(key.flatten().tolist()) if is_array else key


def _map_learned(name: str, value: Any, replace: Callable[[str, Any], Any]) -> Any:
    """Replace each module and parameter in an option. Item k of a tuple has the name `name_k`."""
    if isinstance(value, nn.Module | nn.Parameter):
        return replace(name, value)
    # A long list of plain numbers is not searched.
    if type(value) in (tuple, list) and not all(isinstance(item, Real) for item in value[:2]):
        items = (_map_learned(f"{name}_{k}", item, replace) for k, item in enumerate(value))
        return type(value)(items)
    return value


def _learned_parts(options: dict[str, Any]) -> dict[str, Any]:
    parts: dict[str, Any] = {}
    for name in _LEARNED_OPTIONS:
        _map_learned(name, options.get(name), parts.setdefault)
    return parts


class WarmModule(nn.Module):
    """Each option is an attribute. Setting one checks all of them again."""

    #: The options, with their defaults.
    _defaults: ClassVar[dict[str, Any]]
    #: What `_read_options` makes of them.
    _settings: Any
    #: torch stores this in a state dict. From 2 on, that has the parameters among the penalties.
    _version = 2
    warm_start: bool

    def __init__(self, options: dict[str, Any]) -> None:
        super().__init__()
        self._starts = WarmStarts()
        self._tally = Tally()
        self._configure(self._defaults | options, {})

    def _read_options(self, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        """Check all the options. Give the settings, and the plain form of those that have one."""
        raise NotImplementedError

    def _configure(self, options: dict[str, Any], old_options: dict[str, Any]) -> None:
        settings, plain = self._read_options(options)
        for name in _learned_parts(old_options):
            delattr(self, name)
        vars(self).update(options | plain, warm_start=bool(options["warm_start"]))
        vars(self).update(_settings=settings)
        for name, part in _learned_parts(options).items():
            super().__setattr__(name, part)

    def _option(self, name: str) -> Any:
        """Give an option's value now. torch may have replaced a parameter in it, by its name."""
        value = getattr(self, name)
        if not isinstance(value, tuple | list) or name not in _LEARNED_OPTIONS:
            return value
        return _map_learned(name, value, lambda part_name, part: getattr(self, part_name, part))

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._defaults and "_settings" in vars(self):
            options = {known: self._option(known) for known in self._defaults}
            self._configure(options | {name: value}, options)
        else:
            super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        """Store the options as plain data, and no warm start or count."""
        state = super().__getstate__() | {"format_version": PICKLE_VERSION}
        del state["_settings"], state["_starts"], state["_tally"]
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        version = check_pickle(state)
        if version < 3:
            state = module_options(state, version, self._defaults)
        if version < 4 and "debias" in self._defaults:
            state["debias"] = False  # An attribute that a user had set was without effect.
        super().__setstate__(state)
        self._starts = WarmStarts()
        self._tally = Tally()
        stored = {name: self._option(name) for name in self._defaults if hasattr(self, name)}
        self._configure(self._defaults | stored, {})

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, local_metadata: Any, *rest: Any, **keywords: Any
    ) -> None:
        """A state dict from before version 2 leaves the penalties as they are."""
        if local_metadata.get("version", 1) < 2:
            penalties = {name: getattr(self, name, None) for name in ("unmatched", "unbalanced")}
            parts = nn.ParameterDict(_learned_parts(penalties))
            for name, value in parts.state_dict(keep_vars=True).items():
                state_dict.setdefault(prefix + name, value)
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *rest, **keywords)

    def reset(self) -> None:
        """Forget all warm starts, and set `warm_stats()` to zero."""
        self._starts = WarmStarts()
        self._tally = Tally()

    def warm_stats(self) -> WarmStats:
        """Give the number of `problems`, how many started `warm`, and their `seconds`.

        Each is summed over this process's calls since `reset()`.
        """
        return self._tally.total()

    def _changed_options(self, *hidden: str) -> list[str]:
        """Describe the options that are not at their defaults. torch describes any module."""
        values = {name: self._option(name) for name in self._defaults if name not in hidden}
        return [
            f"{name}={value!r}"
            for name, value in values.items()
            if not isinstance(value, nn.Module) and repr(value) != repr(self._defaults[name])
        ]

    def extra_repr(self) -> str:
        return ", ".join(self._changed_options())


class TransportModule(WarmModule):
    """Its loss is one transport problem, or one batch of them."""

    _defaults: ClassVar[dict[str, Any]] = {
        "reduction": "mean",
        "warm_start": True,
        "nan_policy": "raise",
        "mass": None,
        "unmatched": None,
        "unbalanced": None,
        **vars(DEFAULTS),
    }
    _settings: Settings
    reduction: str
    nan_policy: str
    mass: float | None
    unmatched: Penalties
    unbalanced: Penalties

    def _read_shared_options(
        self, options: dict[str, Any], metric: Metric | FunctionMetric | None, power: Any
    ) -> tuple[Settings, dict[str, Any]]:
        settings = read_settings(
            metric,
            power=power,
            reduction=options["reduction"],
            nan_policy=options["nan_policy"],
            mass=options["mass"],
            unmatched=options["unmatched"],
            unbalanced=options["unbalanced"],
            options={name: options[name] for name in vars(DEFAULTS)},
        )
        if settings.penalty is not None:
            settings.penalty.check_values()
        return settings, vars(settings.options) | {"mass": checks.check_share(options["mass"])}

    def _settings_for_call(self, unmatched: Penalties, unbalanced: Penalties) -> Settings:
        """A penalty in the call takes the place of the module's, which must be of its kind."""
        if unmatched is None and unbalanced is None and self._settings.penalty is None:
            return self._settings
        unmatched = self._option("unmatched") if unmatched is None else unmatched
        unbalanced = self._option("unbalanced") if unbalanced is None else unbalanced
        return self._settings._replace(penalty=choose_penalty(self.mass, unmatched, unbalanced))

    def _evaluate(
        self, inputs: Inputs, settings: Settings, key: Hashable, return_plan: bool
    ) -> Tensor | tuple[Tensor, Tensor]:
        began = time.perf_counter()
        if self.warm_start:
            training = is_training(inputs, settings)
            starts = self._starts.get(key, training)
            output, result = evaluate(inputs, settings, return_plan, starts)
            self._starts.put(key, training, result.warm_starts())
        else:
            output, result = evaluate(inputs, settings, return_plan)
        warm = sum(one.started_warm for one in result.from_driver.values())
        self._tally.add(result.spans.size, warm, time.perf_counter() - began)
        return output


class DistanceModule(TransportModule):
    """Its costs are distances between points, to the power p."""

    _defaults: ClassVar[dict[str, Any]] = {
        "p": 2.0,
        "power": False,
        "reduction": "mean",
        "warm_start": True,
        "metric": "euclidean",
        "period": None,
    } | TransportModule._defaults
    p: float
    power: bool
    metric: Distance
    period: Period

    def _read_options(self, options: dict[str, Any]) -> tuple[Settings, dict[str, Any]]:
        period = options["period"]
        metric = read_metric(options["metric"], options["p"], period)
        settings, plain = self._read_shared_options(options, metric, options["power"])
        if period is not None and isinstance(metric, Metric):
            lengths = metric.ground.period.tolist()
            container = list if isinstance(period, list) else tuple
            period = lengths[0] if np.ndim(period) == 0 else container(lengths)
        return settings, plain | {"p": metric.p, "power": bool(options["power"]), "period": period}

    @property
    def squared(self) -> bool:
        """It tells whether the loss is W2²."""
        return self.power and self.p == 2

    @squared.setter
    def squared(self, value: bool) -> None:
        if self.p == 2:
            self.power = value
        elif value:
            raise ValueError(
                f"squared is for p=2. For W_p ** p with p={self.p:g}, pass power=True."
            )
