"""Draw the pictures of the tutorial and the gallery into docs/figures, by running their code."""

import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def code_of(page: Path) -> str:
    """Join a Markdown page's Python blocks into one script."""
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))


def main() -> None:
    commands = [["-c", code_of(ROOT / "docs" / "tutorial.md")]]
    commands += [[str(path), "--out", f"{path.stem}.png"] for path in ROOT.glob("examples/*.py")]
    for command in commands:
        subprocess.run([sys.executable, *command], cwd=ROOT / "docs" / "figures", check=True)


if __name__ == "__main__":
    main()
