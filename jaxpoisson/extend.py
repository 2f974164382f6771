"""What a field of your own is built from. docs/extending.md shows how."""

from jaxpoisson.fields.base import CountField, Start
from jaxpoisson.fields.latent import Ranks
from jaxpoisson.fields.margins import Margin

__all__ = ["CountField", "Margin", "Ranks", "Start"]
