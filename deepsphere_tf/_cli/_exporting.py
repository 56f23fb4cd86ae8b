"""`export`: from the names of models to a server's folder."""

import collections
import tempfile
from pathlib import Path

from deepsphere_tf import _runs, _serving
from deepsphere_tf._cli._startup import start_tensorflow
from deepsphere_tf._support import locked, printable, require_inside, say


def lay_out(models: list[str], folder: Path, name: str | None) -> None:
    """Add the models, by default the zoo's, and write the server's configuration."""
    if name is not None and len(models) != 1:
        raise ValueError(f"Expected one model with --name. Received {len(models)}.")
    wanted = models or [_runs.ZOO_PREFIX + model for model in sorted(_runs.published())]
    with tempfile.TemporaryDirectory() as scratch:
        candidates = [_candidate(model, name, Path(scratch)) for model in wanted]
        _require_distinct_names(candidates)
        try:
            for candidate in candidates:
                try:
                    print(printable(str(_serving.add_model(candidate, folder))))
                except _serving.OtherModelError:
                    if models:
                        raise
                    say(f"Left {candidate.name} as it is: it is not the zoo's model.")
        finally:
            with locked(folder, wait=True):
                _serving.write_configuration(folder)


def _candidate(model: str, name: str | None, scratch: Path) -> _serving.Candidate:
    if model.endswith(".keras"):
        file = Path(model)
        if file.name == _runs.MODEL and (file.parent / _runs.CONFIG).exists():
            require_inside(file.parent, file.name)  # The run may be someone else's.
        if not file.is_file():
            raise FileNotFoundError(f"{file}: no such file.")

        def exported() -> Path:
            start_tensorflow()
            return _serving.export(_runs.load_model(file), scratch)

        stem = file.resolve().name.removesuffix(".keras")
        return _serving.Candidate(name or stem, file, exported, named_by_user=bool(name))
    run = _runs.find(model)
    from_zoo = run in _runs.published().values()
    if not from_zoo:
        start_tensorflow()  # To inspect the SavedModel's graph.
    saved = _runs.servable(run)
    return _serving.Candidate(
        name or run.resolve().name, saved, lambda: saved, from_zoo, bool(name)
    )


def _require_distinct_names(candidates: list[_serving.Candidate]) -> None:
    sources = collections.defaultdict(set)
    for candidate in candidates:
        sources[candidate.name].add(str(candidate.source.resolve()))
    for name, paths in sources.items():
        if len(paths) > 1:
            raise ValueError(
                f"{' and '.join(sorted(paths))} would both be served as {name}. Export them one at "
                "a time, each with its own --name."
            )
