"""This module knows which files a run's folder holds, and when training may write there."""

import dataclasses
from pathlib import Path

from .resuming import conflicting_settings
from .settings import Settings
from .storage import read_json, write_json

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

    def stored_fingerprint(self) -> str | None:
        """Return the digest of the user's particles that the folder's run was begun with."""
        if not self.settings.is_file():
            return None
        record, _ = read_json(self.settings)
        return record.get("particles")

    def claim(self, settings: Settings, fingerprint: str | None, overwrite: bool) -> Settings:
        """Make the folder this run's, unless it holds another run or someone else's files.

        The result is the settings to go on with, which are the stored ones if a run is resumed.
        """
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"{self.path} is a file, not a folder")
        if self.settings.exists() and not overwrite:
            return self._check_same_run(settings, fingerprint)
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
        return settings

    def _check_same_run(self, requested: Settings, fingerprint: str | None) -> Settings:
        """Refuse to resume with other settings or particles, and return the stored settings."""
        record, version = read_json(self.settings)
        try:
            fields = {"method": 1} | record["settings"]  # Format 1 stored no method.
            stored = Settings(**fields)
        except (KeyError, TypeError) as error:
            raise ValueError(f"{self.settings} is damaged ({error!r})") from None
        names = conflicting_settings(stored, requested, version)
        conflicts = [f"{name} was {getattr(stored, name)}" for name in names]
        if record.get("particles") != fingerprint:
            conflicts.append("the particles differ")
        if conflicts:
            raise ValueError(
                f"{self.path} holds a run with other settings ({', '.join(conflicts)}). Repeat its "
                "command to resume it, choose another folder, or pass --overwrite to replace it."
            )
        return stored
