"""`export`: from the names of models to a server's folder, or to files for ONNX or LiteRT."""

import collections
import tempfile
from pathlib import Path

from deepsphere_tf import _runs, _serving
from deepsphere_tf._cli._startup import start_tensorflow
from deepsphere_tf._support import locked, printable, require_inside, say


def lay_out(models: list[str], folder: Path, name: str | None) -> None:
    """Add the models, by default the zoo's, and write the server's configuration."""
    with tempfile.TemporaryDirectory() as scratch:
        candidates = [_candidate(model, name, Path(scratch)) for model in models or _zoo()]
        _require_distinct_names([(each.name, each.source) for each in candidates])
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


def remove(name: str, folder: Path) -> None:
    """Take a model out of a server's folder, and say where its versions went."""
    kept = _serving.remove_model(name, folder)
    say(f"{name} is no longer served." + (f" Its versions are kept in {kept}." if kept else ""))


def convert(models: list[str], folder: Path, name: str | None, format: str) -> None:
    """Write the models, by default the zoo's, for ONNX or LiteRT. Each gets a folder."""
    if name is not None and (Path(name).name != name or name in ("", "..")):
        raise ValueError(f"--name {name!r} cannot name a folder. For a path, use --output.")
    sources = [_source(model) for model in models or _zoo()]
    named = [(name or _name_of(source), source) for source in sources]
    _require_distinct_names(named)
    start_tensorflow()
    from deepsphere_tf.tasks import task_of

    for own_name, source in named:
        metadata, signatures = {}, None
        if source.is_dir():
            task, metadata = task_of(_runs.recipe(source)), _runs.metadata(source)
            model = _runs.load_model(source / _runs.MODEL)
            model, signatures = task.all_outputs(model), task.further_signatures(model)
        else:
            model = _runs.load_model(source)
        file = _serving.export(model, folder / own_name, metadata, signatures, format)
        print(printable(str(file)), flush=True)


def _zoo() -> list[str]:
    return [_runs.ZOO_PREFIX + model for model in sorted(_runs.published())]


def _source(model: str) -> Path:
    """Return a `.keras` file, or the folder of a run or of a pretrained model."""
    if not model.endswith(".keras"):
        return _runs.find(model)
    file = Path(model)
    if file.name == _runs.MODEL and (file.parent / _runs.CONFIG).exists():
        require_inside(file.parent, file.name)  # The run may be someone else's.
    if not file.is_file():
        raise FileNotFoundError(f"{file}: no such file.")
    return file


def _name_of(source: Path) -> str:
    return source.resolve().name.removesuffix("" if source.is_dir() else ".keras")


def _candidate(model: str, name: str | None, scratch: Path) -> _serving.Candidate:
    source = _source(model)
    served_name = name or _name_of(source)
    if source.is_file():

        def exported() -> Path:
            start_tensorflow()
            return _serving.export(_runs.load_model(source), scratch)

        return _serving.Candidate(served_name, source, exported, named_by_user=bool(name))
    from_zoo = source in _runs.published().values()
    if not from_zoo:
        start_tensorflow()  # To inspect the SavedModel's graph.
    saved = _runs.servable(source)
    return _serving.Candidate(served_name, saved, lambda: saved, from_zoo, bool(name))


def _require_distinct_names(named: list[tuple[str, Path]]) -> None:
    sources = collections.defaultdict(set)
    for name, source in named:
        sources[name].add(str(source.resolve()))
    for name, paths in sources.items():
        if len(paths) > 1:
            raise ValueError(
                f"{' and '.join(sorted(paths))} would both be served as {name}. Export them one at "
                "a time, each with its own --name."
            )
