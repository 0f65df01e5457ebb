"""Fit 3D humans to observations.

    import lightning_fit

    lightning_fit.fit_hmd("session.csv", height=1.8).save("session.glb")

The names in `__init__.pyi` are the public interface. Each is imported on first use, so that `import lightning_fit`, and
with it the command line, starts without torch.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
