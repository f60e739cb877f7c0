"""What `dwimaps check` prints."""

from collections.abc import Mapping
from typing import Any

from dwimaps.cli.tables import number, print_paragraph, print_table
from dwimaps.core.grades import GRADES

_SHELL_COLUMNS = {
    "b": "b (s/mm²)",
    "b_delta": "shape",
    "volumes": "volumes",
    "small_delta": "δ (ms)",
    "big_delta": "Δ (ms)",
    "echo_time": "TE (ms)",
    "gradient": "G (mT/m)",
}
_MOST_SHELLS = 40
_ORIENTATION = {
    "ok": "right; no flip or swap makes the fibres more coherent",
    "unknown": "cannot be judged from this scan",
}


def show(found: Mapping[str, Any]) -> None:
    """The scan, its shells, each model's precision, then what to beware of."""
    _overview(found)
    _shells(found["shells"])
    _models(found["models"], judged=found["snr"] is not None)
    concerned: dict[str, list[str]] = {notice: [] for notice in found["notices"]}
    for name, model in found["models"].items():
        for notice in model["notices"]:
            concerned.setdefault(notice, []).append(name)
    if concerned:
        print("\nBeware")
    for notice, names in concerned.items():
        print_paragraph(f"{', '.join(names)}: {notice}" if names else notice, "  - ")


def _overview(found: Mapping[str, Any]) -> None:
    lines = {}
    if scan := found["scan"]:
        shape, size = (" × ".join(map(number, scan[key])) for key in ("shape", "voxel_size"))
        lines["Scan"] = (
            f"{scan['path']}: {shape} voxels of {size} mm, {scan['voxels_in_mask']:,} in the mask"
        )
    left_out = len(found["volumes_left_out"])
    lines["Volumes"] = f"{found['volumes']}; baselines: {found['baselines']}; left out: {left_out}"
    if found["max_gradient"] is None:
        lines["Timing"] = "unknown; give --small-delta and --big-delta for the models with a radius"
    else:
        lines["Gradients"] = (
            f"up to {found['max_gradient']:.0f} mT/m; pulse timings: {len(found['timings'])}"
        )
    if found["snr"] is not None:
        source = (
            "as given" if found["snr_method"] == "given" else f"noise from {found['snr_method']}"
        )
        lines["SNR"] = f"{found['snr']:.1f} ({source})"
    if found["floor"] is not None:
        lines["Noise"] = f"floor {found['floor']:.4g}, scatter {found['scatter']:.4g}"
    if orientation := found["orientation"]:
        lines["bvec axes"] = _ORIENTATION.get(
            orientation["verdict"], f"WRONG: {orientation['fix']}"
        )
    if found["resolves_typical_radius"] is not None:
        radius = found["smallest_radius"]
        lines["Radius"] = (
            f"the smallest resolvable is {radius:.1f} µm" if radius else "none is resolvable"
        )
    for title, text in lines.items():
        print_paragraph(text, f"{title:<11}")


def _shells(shells: list[Mapping[str, Any]]) -> None:
    print()
    if len(shells) > _MOST_SHELLS:
        print(
            f"{len(shells)} shells, with b from {shells[0]['b']:.0f} to {shells[-1]['b']:.0f} "
            "s/mm²; --json lists them."
        )
        return
    known = [key for key in _SHELL_COLUMNS if shells[0][key] is not None]
    if all(shell["b_delta"] == 1 for shell in shells):
        known.remove("b_delta")
    print_table([_SHELL_COLUMNS[key] for key in known], ([x[key] for key in known] for x in shells))


def _models(models: Mapping[str, Any], judged: bool) -> None:
    print(
        "\nWhat one voxel measures, and its error (Cramér–Rao, or the posterior's in simulation):"
        if judged
        else "\nModels:"
    )
    for name, model in models.items():
        for k, line in enumerate(_grade_lines(model)):
            print_paragraph(line, f"  {'' if k else name:<19}")


def _grade_lines(model: Mapping[str, Any]) -> list[str]:
    """A line for each grade that the model's parameters have, the best first."""
    if not model["can_fit"]:
        return [f"cannot be fitted: {model['reason']}"]
    grades: dict[str, list[str]] = {trust: [] for trust in GRADES}
    for name, x in model["parameters"].items():
        spread = "" if x["sd"] is None else f" ± {number(x['sd'], 2)}"
        grades[x["trust"]].append((name + spread).replace(" ", "\N{NO-BREAK SPACE}"))
    lines = [f"{trust}: {', '.join(parts)}" for trust, parts in grades.items() if parts]
    if model["basis"] == "estimate":
        lines.append("(an estimate; a fit trains the model and grades it exactly)")
    return lines or ["can be fitted"]
