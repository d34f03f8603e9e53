"""`python -m rbcd_torch.deep_particle` is the `deep-particle` command."""

from .cli import main

main()
