"""Semi-blind tensor receivers for beyond-diagonal reconfigurable surfaces.

The names in `__init__.pyi` are the supported interface; the modules behind them may change. Each is imported when
it is first used, so that the command line answers before PyTorch has loaded.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
