"""A folder that TF Serving can start on: the models, their configuration and a compose file."""

import re
from pathlib import Path

from deepsphere_tf._serving._versions import MODEL_LIST, versions
from deepsphere_tf._support import digest, write_text

CONFIGURATION_FILES = (MODEL_LIST, "batching.config", "compose.yaml")

_NAME = r"[A-Za-z0-9_-][A-Za-z0-9_.-]*"

_BATCHING = """\
# A request may hold this many maps. It is run in batches of max_execution_batch_size.
max_batch_size { value: 16384 }
enable_large_batch_splitting { value: true }
max_execution_batch_size { value: 16 }
# Counted in those small batches, so it must have room for a whole request.
max_enqueued_batches { value: 2048 }
batch_timeout_micros { value: 2000 }
num_batch_threads { value: 2 }
# Do not set pad_variable_length_inputs, although the server's error for a request of the wrong
# shape advises it. It pads a short map with zeros, which then gets a wrong answer and no error.
# A request with no maps waits until it times out, and may fail the next one. No setting prevents
# that, so clients must not send one.
"""

_COMPOSE = """\
services:
  serving:
    image: tensorflow/serving:2.21.0
    platform: linux/amd64  # The image is built for amd64 only.
    command:
      - --model_config_file=/models/models.config
      - --model_config_file_poll_wait_seconds=10
      - --enable_batching=true
      - --batching_parameters_file=/models/batching.config
      - --rest_api_timeout_in_ms=600000
    # TF Serving has no authentication, so only this machine can reach it.
    ports:
      - "127.0.0.1:8500:8500"  # gRPC
      - "127.0.0.1:8501:8501"  # REST
    volumes:
      - .:/models:ro
"""

# The start of the SHA-256 of batching.config and compose.yaml as earlier releases wrote them. A
# file that matches has not been edited, so it is safe to replace.
_OUTDATED_DIGESTS = ("a4f27395f3c8c8c2", "6790349e372d4b6a", "5b645fdeeff4f379")


def listed_models(folder: Path) -> list[str]:
    """Return the names of the models in a folder, and of those that its models.config lists."""
    text = (folder / MODEL_LIST).read_text(errors="replace")
    return sorted({*_model_names(folder), *re.findall(rf'\bname: *"({_NAME})"', text)})


def _model_names(folder: Path) -> list[str]:
    return [
        base.name
        for base in sorted(folder.iterdir())
        if base.is_dir() and re.fullmatch(_NAME, base.name) and versions(base)
    ]


def write_configuration(folder: Path, without: str | None = None) -> None:
    """Write models.config for the models in the folder, with batching.config and compose.yaml.

    The last two are left alone if the user has edited them.
    """
    names = [name for name in _model_names(folder) if name != without]
    entries = "".join(
        f'  config {{ name: "{name}" base_path: "/models/{name}" model_platform: "tensorflow" }}\n'
        for name in names
    )
    write_text(folder / MODEL_LIST, f"model_config_list {{\n{entries}}}\n")
    for name, text in ("batching.config", _BATCHING), ("compose.yaml", _COMPOSE):
        file = folder / name
        if not file.exists() or digest(file).startswith(_OUTDATED_DIGESTS):
            write_text(file, text)
