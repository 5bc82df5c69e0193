"""Networks in the styles of public research code, each with its own Python loop over time.

Never change one to suit the compiler.
"""

import importlib
import pkgutil

NAMES = sorted(module.name for module in pkgutil.iter_modules(__path__))


def make(name, **sizes):
    """The model and its inputs. `steps` and `batch` default to a usual size."""
    return importlib.import_module(f"{__name__}.{name}").make(**sizes)


def usual_steps(name):
    return importlib.import_module(f"{__name__}.{name}").make.__defaults__[0]
