"""Elementary matrices are the simplest changes that leave a plan's marginals as they are."""

from .paper.cycles import conformal_realization, elementary_matrix, is_conformal

__all__ = ["conformal_realization", "elementary_matrix", "is_conformal"]
