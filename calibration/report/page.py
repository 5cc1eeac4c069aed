"""Putting scores and pictures together, and writing the page."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from bci_online.errors import BciError, listing
from bci_online.output_file import replacing
from calibration.evaluation.folds import Learned
from calibration.evaluation.measures import measure
from calibration.evaluation.sheets import sheets
from calibration.evaluation.study import Study
from calibration.fitting import Calibration
from calibration.recipes import find_recipe
from calibration.report.averages import average_gallery
from calibration.report.charts import feature_panel, score_galleries
from calibration.report.cortex import cortex_galleries
from calibration.report.drawing import Gallery, house_style
from calibration.report.scalp import scalp_panels
from calibration.verdict import verdict


@dataclass(frozen=True)
class Chapter:
    """One recipe's part of the page."""

    name: str
    summary: str
    facts: Mapping[str, str]
    galleries: Sequence[Gallery]


def write_calibration_report(calibration: Calibration, path: Path, force: bool) -> None:
    model = calibration.model
    result = {**measure(calibration.decoded), "held_out": calibration.held_out}
    learned = {model.recipe: Learned(model, calibration.training, calibration.findings)}
    study = Study(model.classes, [result], learned=learned)
    _write(study, "Calibration", verdict(calibration).splitlines()[-1], path, force)


def write_study_report(study: Study, path: Path, force: bool) -> None:
    _write(study, "Evaluation", "", path, force)


def _write(study: Study, title: str, advice: str, path: Path, force: bool) -> None:
    settings = {row["recipe"]: row["settings"] for row in study.scored}
    with house_style():
        galleries = score_galleries(study)
        chapters = [_chapter(name, settings[name], study.learned.get(name)) for name in settings]
    environment = Environment(
        loader=PackageLoader(__package__, "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = environment.get_template("page.html.jinja").render(
        title=f"{title} of {listing(settings, 4)}",
        advice=advice,
        facts=_facts(study),
        sheets=sheets(study),
        galleries=galleries,
        chapters=chapters,
        version=version("bci-online"),
        made=datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC"),
    )
    with replacing(path, force) as draft:
        draft.write_text(page, "utf-8", "backslashreplace")


def _facts(study: Study) -> dict[str, str]:
    classes = (
        name if markers == (name,) else f"{name} ({listing(markers)})"
        for name, markers in study.classes.items()
    )
    facts = {"Classes": listing(classes)}
    if study.summary:
        return facts | {"People": str(len({row["person"] for row in study.results}))}
    result, training = study.results[0], next(iter(study.learned.values())).training
    trained = listing(take.name for take in training.takes)
    if result["held_out"] == "test":
        return facts | {"Trained on": trained, "Test": listing(r["name"] for r in result["runs"])}
    return facts | {"Recordings": trained}


def _chapter(name: str, settings: Mapping[str, Any], learned: Learned | None) -> Chapter:
    facts = {"Settings": _spelled(settings)}
    if not learned:
        return Chapter(name, find_recipe(name).summary, facts, [])
    model, training, findings = learned.model, learned.training, learned.findings
    if findings.chosen:
        facts["Chosen by the fit"] = _spelled(findings.chosen)
    facts["Channels"] = listing(model.channels, 8)
    try:
        averages, maps = average_gallery(model, training)
    except BciError as error:
        averages, maps = Gallery("Class averages", "charts", [], f"Not drawn. {error}"), []
    galleries = [*cortex_galleries(findings.sources), averages]
    if panels := scalp_panels([*maps, *findings.scalp], model.channels, training.anatomy):
        galleries.append(Gallery("Scalp maps", "scalp", panels))
    if len(findings.feature_curve) > 1:
        panel = feature_panel(findings.feature_curve, 1 / len(model.classes))
        galleries.append(Gallery("Accuracy against features", "aside", [panel]))
    return Chapter(name, find_recipe(name).summary, facts, galleries)


def _spelled(values: Mapping[str, Any]) -> str:
    def spell(value: Any) -> str:
        if isinstance(value, list | tuple):
            return f"[{listing(map(spell, value))}]"
        if isinstance(value, bool):
            return str(value).lower()
        return "auto" if value is None else f"{value:g}" if isinstance(value, float) else str(value)

    return listing((f"{key}={spell(value)}" for key, value in values.items()), len(values))
