"""This module knows which files a run's folder holds, and when training may write there."""

import dataclasses
import sys
from pathlib import Path

from .settings import Settings, differences
from .storage import read_json, write_json

FIGURES = ("densities.png", "loss.png", "eigenvalue.png")


class RunFolder:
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
        stored, _ = read_json(self.settings)
        return stored.get("particles")

    def claim(self, settings: Settings, fingerprint: str | None, overwrite: bool) -> Settings:
        """Make the folder this run's, unless it holds another run or someone else's files.

        The result is the settings to go on with, which are the stored ones if a run is resumed.
        """
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"{self.path} is a file, not a folder")
        record = {"settings": dataclasses.asdict(settings), "particles": fingerprint}
        results = [self.metrics, self.checkpoint, *(self.path / name for name in FIGURES)]
        if overwrite:
            for path in results:
                path.unlink(missing_ok=True)
        elif self.settings.exists():
            return self._same(settings, fingerprint)
        elif found := [path.name for path in results if path.exists()]:
            raise ValueError(
                f"{self.path} already holds {found[0]}. Pass --overwrite to replace it."
            )
        write_json(self.settings, record)
        return settings

    def _same(self, settings: Settings, fingerprint: str | None) -> Settings:
        stored, version = read_json(self.settings)
        try:
            old = Settings(**{"method": 1} | stored["settings"])
        except (KeyError, TypeError) as error:
            raise ValueError(f"{self.settings} is damaged ({error!r})") from None
        names = differences(old, settings, version)
        changes = [f"{name} was {getattr(old, name)}" for name in names]
        if stored.get("particles") != fingerprint:
            changes.append("the particles differ")
        if changes:
            raise ValueError(
                f"{self.path} holds a run with other settings ({', '.join(changes)}). Repeat its "
                "command to resume it, choose another folder, or pass --overwrite to replace it."
            )
        if old != settings:
            notice = "was begun by an earlier release, and keeps that one's method and defaults."
            print(self.path, notice, file=sys.stderr)
        return old
