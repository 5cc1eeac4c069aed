"""Loading a model that is sure to run."""

from pathlib import Path

from bci_online.model.file import damaged, read_model
from bci_online.model.schema import Model, ModelError
from bci_online.pipeline.stages import build_stage


def load_model(path: Path | str) -> Model:
    """Read a model file and check every shape in it."""
    model = read_model(Path(path))
    try:
        build_stage(model)
    except ModelError as error:
        raise damaged(Path(path), error) from error
    return model
