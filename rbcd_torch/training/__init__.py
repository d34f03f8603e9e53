"""Parts of a training loop: batches that are kept for some steps, and a metric for validation.

`kept_batches` and `epoch_metric` have the public names. `rank_loader` shares a loader among ranks.
"""

from .epoch_metric import WassersteinMetric
from .kept_batches import KeptBatches

__all__ = ["KeptBatches", "WassersteinMetric"]
