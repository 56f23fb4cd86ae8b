"""`export`: from the names of models to a server's folder."""

import collections
import tempfile
from pathlib import Path

from deepsphere_tf import _runs, _serving
from deepsphere_tf._cli._startup import start_tensorflow
from deepsphere_tf._support import locked, printable, say


def lay_out(models: list[str], folder: Path, name: str | None) -> None:
    """Add the models, by default the zoo's, and write the server's configuration."""
    if name is not None and len(models) != 1:
        raise ValueError(f"Expected one model with --name. Received {len(models)}.")
    wanted = models or [_runs.ZOO_PREFIX + own for own in sorted(_runs.published())]
    with tempfile.TemporaryDirectory() as scratch:
        candidates = [_candidate(model, name, Path(scratch)) for model in wanted]
        _require_own_names(candidates)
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
        if not file.is_file():
            raise FileNotFoundError(f"{file}: no such file.")

        def exported() -> Path:
            start_tensorflow()
            return _serving.export(_runs.load_model(file), scratch)

        own = file.resolve().name.removesuffix(".keras")
        return _serving.Candidate(name or own, file, exported, named_by_user=bool(name))
    run = _runs.find(model)
    saved, from_zoo = _runs.saved_model(run), run in _runs.published().values()
    own = run.resolve().name
    return _serving.Candidate(name or own, saved, lambda: saved, from_zoo, bool(name))


def _require_own_names(candidates: list[_serving.Candidate]) -> None:
    sources = collections.defaultdict(set)
    for candidate in candidates:
        sources[_serving.served_name(candidate.name)].add(str(candidate.source.resolve()))
    for name, own in sources.items():
        if len(own) > 1:
            raise ValueError(
                f"{' and '.join(sorted(own))} would both be served as {name}. Export them one at "
                "a time, each with its own --name."
            )
