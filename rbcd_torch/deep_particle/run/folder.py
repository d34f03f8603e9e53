"""This module knows which files a run's folder holds, and when training may write there."""

import dataclasses
from pathlib import Path
from typing import Any

from .. import migrations
from ..files.storage import read_json, write_json
from ..networks.methods import check_trainable
from .settings import Settings

FIGURES = ("densities.png", "loss.png", "eigenvalue.png")


class RunFolder:
    """The paths of one run's files. Making this object does not touch the disk."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self.settings = self.path / "settings.json"
        self.checkpoint = self.path / "checkpoint.ckpt"
        # The metrics are written last, so their file marks a finished run.
        self.metrics = self.path / "metrics.json"
        self.simulations = self.path / "simulations"

    def stored_settings(self) -> Settings | None:
        """Give the settings of the run that the folder holds, if it holds one."""
        if not self.settings.is_file():
            return None
        try:
            return Settings(**migrations.settings_fields(read_json(self.settings)["settings"]))
        except (KeyError, TypeError) as error:
            raise ValueError(f"{self.settings} is damaged ({error!r})") from None

    def stored_metrics(self) -> dict[str, Any]:
        return migrations.metrics(read_json(self.metrics))

    def claim(self, settings: Settings, fingerprint: str | None, overwrite: bool) -> None:
        """Make the folder this run's, unless it holds another run or someone else's files."""
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"{self.path} is a file, not a folder")
        stored = None if overwrite else self.stored_settings()
        if stored is None or not self.metrics.exists():
            check_trainable((stored or settings).method)
        if stored is not None:
            self._check_same_run(stored, settings, fingerprint)
            return
        figures = [self.path / name for name in FIGURES]
        for path in (self.metrics, self.checkpoint, *figures):
            if overwrite:
                path.unlink(missing_ok=True)
            elif path.exists():
                raise ValueError(
                    f"{self.path} already holds {path.name}. Pass --overwrite to replace it."
                )
        record = {"settings": dataclasses.asdict(settings), "particles": fingerprint}
        write_json(self.settings, record)

    def _check_same_run(
        self, stored: Settings, settings: Settings, fingerprint: str | None
    ) -> None:
        """Refuse to resume with other settings or particles."""
        conflicts = [f"{name} was {value}" for name, value in differences(stored, settings).items()]
        if read_json(self.settings).get("particles") != fingerprint:
            conflicts.append("the particles differ")
        if conflicts:
            raise ValueError(
                f"{self.path} holds a run with other settings ({', '.join(conflicts)}). Leave the "
                "settings out to resume it, choose another folder, or pass --overwrite to "
                "replace it."
            )


def differences(settings: Settings, others: Settings) -> dict[str, object]:
    """Give those fields of `settings` that differ in the others."""
    return {name: value for name, value in vars(settings).items() if value != vars(others)[name]}
