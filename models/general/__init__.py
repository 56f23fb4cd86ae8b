"""The presets of the general jobs. A stored run names its job's class as one of this folder."""

from deepsphere_tf import jobs

__all__ = [
    job.__name__ for job in jobs.Job.all().values() if job.__module__.startswith(jobs.__name__)
]


def __getattr__(name: str) -> type[jobs.Job]:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return next(job for job in jobs.Job.all().values() if job.__name__ == name)
