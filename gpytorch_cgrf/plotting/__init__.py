"""Pictures of domains and fields. Each function draws on the axes given, or on new ones, and returns them."""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError(
        'Plotting needs matplotlib, from the extra "plot". Run `pip install ".[plot]"` in a clone.'
    ) from error

from .domains import plot_domain
from .fields import plot_bands, plot_field, plot_slice, plot_vectors

__all__ = ["plot_bands", "plot_domain", "plot_field", "plot_slice", "plot_vectors"]
