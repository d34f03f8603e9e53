"""Drop-ins for SciPy's `linear_sum_assignment`, and for POT's `emd` and `emd2`.

They have those functions' signatures, results and exception types, so one changed import is enough.
Where several answers are optimal, they may choose another one than SciPy or POT does.
"""

# `scipy_assignment` and `pot_transport` hold the drop-ins. `pot_arrays` reads POT's arguments, and
# gives results the types that POT does. `pot_results` solves.
from .pot_transport import emd, emd2
from .scipy_assignment import linear_sum_assignment

__all__ = ["emd", "emd2", "linear_sum_assignment"]
