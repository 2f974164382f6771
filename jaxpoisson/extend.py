"""The classes from which you build a count field of your own. docs/extending.md shows how."""

from jaxpoisson.fields.base import CountField, Start
from jaxpoisson.fields.latent import Ranks
from jaxpoisson.fields.margins import Margin

__all__ = ["CountField", "Margin", "Ranks", "Start"]
