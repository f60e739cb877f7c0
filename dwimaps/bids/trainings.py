"""Whether a model's maps in a study all came from one training."""

from collections import Counter
from collections.abc import Iterable

from dwimaps.bids.outcome import Gathered
from dwimaps.core.notice import Notice, warning
from dwimaps.report.wording import counted, listed
from dwimaps.results.record import FitRecord


def training_name(record: FitRecord) -> str | None:
    """None for a fit without a training. Release 0.2.0 gave its trainings no id."""
    if not (training := record.get("training")):
        return None
    return str(training.get("id") or f"unnamed of release {record['version']}")


def training_warnings(scans: Iterable[Gathered]) -> dict[str, Notice]:
    """By model, for those whose maps came from several trainings."""
    counts: dict[str, Counter[str]] = {}
    for scan in scans:
        for model, record in scan.records.items():
            if name := training_name(record):
                counts.setdefault(model, Counter())[name] += 1
    return {model: _warning(model, own) for model, own in counts.items() if len(own) > 1}


def _warning(model: str, scans: Counter[str]) -> Notice:
    each = listed(f"{name} ({counted(count, 'scan')})" for name, count in scans.most_common())
    return warning(
        f"The maps of {model} came from {len(scans)} trainings: {each}.",
        "Fit all scans with one release and the same options, using --force; where their "
        "protocols differ, allow for the training in your statistics.",
        "The same tissue reads a little differently in each training, which can pass for a "
        "difference between subjects.",
    )
