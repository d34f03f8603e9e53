"""What the modules share: options that are attributes, warm starts by key, and pickling."""

from collections.abc import Hashable
from typing import Any, ClassVar

from torch import Tensor, nn

from .._common import checks
from .._common.public import PICKLE_VERSION, check_pickle
from .._released import module_options
from ..solver.ground.named import FunctionMetric, Metric
from ..solver.marginals.named import chosen_penalty
from ..solver.options import DEFAULTS
from .evaluate import evaluate, is_training
from .inputs import Inputs, Penalties
from .penalties import read_penalty
from .settings import Settings, read_settings
from .warm_starts import WarmStarts


class WarmModule(nn.Module):
    """Each option is an attribute. Setting one checks all of them again."""

    #: The options, with their defaults.
    _defaults: ClassVar[dict[str, Any]]
    #: What `_read_options` makes of them.
    _settings: Any
    warm_start: bool

    def __init__(self, options: dict[str, Any]) -> None:
        super().__init__()
        self._starts = WarmStarts()
        self._configure(self._defaults | options)

    def _read_options(self, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        """Check all the options. Give the settings, and the plain form of those that have one."""
        raise NotImplementedError

    def _configure(self, options: dict[str, Any]) -> None:
        settings, plain = self._read_options(options)
        vars(self).update(
            options | plain, warm_start=bool(options["warm_start"]), _settings=settings
        )
        if "metric" in options:
            self._modules.pop("metric", None)
            if isinstance(options["metric"], nn.Module):  # Its parameters are then this module's.
                self._modules["metric"] = options["metric"]

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._defaults and "_settings" in vars(self):
            self._configure({known: vars(self)[known] for known in self._defaults} | {name: value})
        else:
            super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        """Store the options as plain data, and no warm start."""
        state = super().__getstate__() | {"format_version": PICKLE_VERSION}
        return {
            name: value for name, value in state.items() if name not in ("_settings", "_starts")
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if (version := check_pickle(state)) < 3:
            state = module_options(state, version, self._defaults)
        super().__setstate__(state)
        self._starts = WarmStarts()
        self._configure({name: state.get(name, value) for name, value in self._defaults.items()})

    def reset(self) -> None:
        """Forget all warm starts."""
        self._starts = WarmStarts()

    def _changed_options(self, *hidden: str) -> list[str]:
        names = [name for name in self._defaults if name not in (*hidden, *self._modules)]
        shown = {name: repr(vars(self)[name]) for name in names}
        return [
            f"{name}={text}" for name, text in shown.items() if text != repr(self._defaults[name])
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

    def _read_shared(
        self, options: dict[str, Any], metric: Metric | FunctionMetric | None, power: Any
    ) -> tuple[Settings, dict[str, Any]]:
        shared = ("reduction", "nan_policy", "mass", "unmatched", "unbalanced")
        solver = {name: options[name] for name in vars(DEFAULTS)}
        settings = read_settings(
            metric, power=power, options=solver, **{name: options[name] for name in shared}
        )
        return settings, vars(settings.options) | {"mass": checks.check_share(options["mass"])}

    def _settings_with(self, unmatched: Penalties, unbalanced: Penalties) -> Settings:
        """A penalty in the call takes the place of the module's."""
        if unmatched is None and unbalanced is None:
            return self._settings
        unmatched = self.unmatched if unmatched is None else unmatched
        unbalanced = self.unbalanced if unbalanced is None else unbalanced
        chosen = chosen_penalty(self.mass, unmatched, unbalanced)
        return self._settings._replace(penalty=chosen and read_penalty(*chosen))

    def _evaluate(
        self, inputs: Inputs, settings: Settings, key: Hashable, return_plan: bool
    ) -> Tensor | tuple[Tensor, Tensor]:
        if not self.warm_start:
            return evaluate(inputs, settings, return_plan).output
        training = is_training(inputs, settings)
        output, starts = evaluate(inputs, settings, return_plan, self._starts.get(key, training))
        self._starts.put(key, training, starts)
        return output
