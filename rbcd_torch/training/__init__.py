"""Parts of a training loop: batches that are kept for some steps, and a metric for validation.

`kept_batches` and `metric` have the public names. `rank_loader` shares a loader among the ranks.
"""

from .kept_batches import KeptBatches
from .metric import WassersteinMetric

__all__ = ["KeptBatches", "WassersteinMetric"]
