"""The coordinates in which a method works: ln p, any p for a whole one, angles with no cut, and no conserved sums.

The engine and the methods see a plain model in these. Settings are mapped on the way in, and results on the way out.
"""

from .coordinates import Coordinates, wound_up
from .independence import copies_are_independent
from .laws import BrokenLawError, Laws, Reduced
from .survey import find_laws, survey

__all__ = [
    "BrokenLawError",
    "Coordinates",
    "Laws",
    "Reduced",
    "copies_are_independent",
    "find_laws",
    "survey",
    "wound_up",
]
