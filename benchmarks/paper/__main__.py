"""Run the paper's experiments, and write their tables and figures."""

from pathlib import Path

from ..common import cellular_measure, parser_with_data
from .blocks import spatial_blocks
from .methods import choice_of_m, four_methods
from .rivals import interior_point, sinkhorn
from .scale import ablation, large
from .setting import Setting

EXPERIMENTS = {
    experiment.__name__: experiment
    for experiment in (
        four_methods,
        choice_of_m,
        sinkhorn,
        interior_point,
        large,
        ablation,
        spatial_blocks,
    )
}


def main() -> None:
    parser = parser_with_data(__doc__)
    parser.add_argument("--quick", action="store_true", help="a tenth of the sizes, and one seed")
    parser.add_argument("--only", nargs="+", choices=list(EXPERIMENTS), default=list(EXPERIMENTS))
    parser.add_argument("--repeats", type=int, default=3, help="the seeds to average over")
    parser.add_argument("--out", type=Path, default=Path("results/paper"))
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    shrink, repeats, seconds = (10, 1, 0.05) if arguments.quick else (1, arguments.repeats, 5.0)
    setting = Setting(
        shrink, repeats, seconds, cellular_measure(arguments.data, 40_000 // shrink), arguments.out
    )
    sections = [f"## {name}\n\n{EXPERIMENTS[name](setting)}\n" for name in arguments.only]
    (arguments.out / "results.md").write_text("\n".join(sections), encoding="utf-8")
    print(f"The tables and figures are in {arguments.out}")


if __name__ == "__main__":
    main()
