"""Batch ODE solves with autodiff for compartmental epidemic models.

The names in `__init__.pyi` are the public interface. Each is loaded when it is first used.
"""

import importlib as _importlib

import lazy_loader as _lazy

from jaxseir.core import figures as _figures
from jaxseir.core import forks as _forks
from jaxseir.core.version import __version__ as __version__
from jaxseir.model import text as _text
from jaxseir.plot import draw as _draw

# The export list is `__init__.pyi`, which type checkers and the loader both read.
__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)

_figures.draw_with(_draw)
_text.read_with(lambda: _importlib.import_module("jaxseir.formats.texts"))
_forks.watch()
