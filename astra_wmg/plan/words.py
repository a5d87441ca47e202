"""Say in plain words what a plan does. Everything here is read off its steps."""

from collections.abc import Iterator, Mapping, Sequence

from ..geometry import Geometry
from ..geometry.extent import Widths, shortest_form
from ..inputs.problem import Problem
from ..inputs.settings import TOLERANCE, Settings
from ..projectors.base import Projector
from ..runtime.devices import HOST
from ..runtime.memory import Machine, readable
from ..runtime.notes import Note, counted
from ..survey.whole import Survey
from .method import Method, ProjectorChoice
from .plan import Bin, Plan, Solve


def metal_note(share: float) -> Note:
    """Return the note on the largest share of any slab's rays that was left out."""
    if not share:
        return Note("metal", "All rays are used, since no dense insert makes them read too low.")
    return Note(
        "metal",
        f"Up to {share:.0%} of the rays cross metal and are left out. The metal keeps its values "
        "from a first solve with all rays.",
    )


def fault_notes(
    findings: Mapping[str, str], kept: Sequence[str], settings: Settings
) -> Iterator[Note]:
    """Yield a note for each kind of fault that is repaired, and one on what is `kept`."""
    for topic, finding in findings.items():
        yield Note(topic, f"{finding} Set {settings.option('rings')} to false to repair nothing.")
    if kept:
        mask = settings.option("sinogram_mask")
        yield Note("kept", f"{' '.join(kept)} If it is a fault, leave it out with {mask}.")


def _as_option(geometry: Geometry, margin: Widths) -> str:
    form = shortest_form(geometry, margin)
    return ",".join(map(str, form)) if isinstance(form, tuple) else str(form)


def _margin_note(geometry: Geometry, margin: Widths, reason: str, settings: Settings) -> Note:
    if not any(margin):
        return Note("margin", "", f"The grid gets no margin. {reason}")
    along = 0 if geometry.rotation_axis is None else margin[geometry.rotation_axis]
    across = max(width for axis, width in enumerate(margin) if axis != geometry.rotation_axis)
    ways, extras = [], []
    if across:
        ways, extras = ["wider"], [f"{counted(across, 'more pixel')} at each side"]
    if along:
        layer = ("slice", "row", "column")[geometry.rotation_axis or 0]
        ways, extras = (
            [*ways, "longer"],
            [*extras, f"{counted(along, f'more {layer}')} at each end"],
        )
    option = settings.option("margin")
    headline = (
        f"The object is {' and '.join(ways)} than the image, so the solve takes in "
        f"{' and '.join(extras)}, which are then cut off. Set {option} to 0 to do without."
    )
    return Note(
        "margin", headline, f"{reason} The value of {option} is {_as_option(geometry, margin)}."
    )


def _users_steps(plan: Plan) -> list[Solve]:
    return [step for step in plan.steps if isinstance(step, Solve) and step.scan == 0]


def _route(method: Method, exact: Projector) -> str:
    """Return the levels of a method in the order in which they run."""

    def level(choice: ProjectorChoice) -> str:
        return f"{' x '.join(map(str, choice.geometry.dims))} by '{choice.build(exact).name}'"

    text = ", then ".join(level(stage.projector) for stage in method.stages[::-1])
    if method.handover:
        name = method.handover.projector.build(exact).name
        text += f", and then by '{name}' if the tolerance needs it"
    return text


def note_on_back_projections(slabs: int, machine: Machine) -> Note:
    """Return the route of a filtered back projection."""
    within = readable(machine.budget)
    return Note(
        "plan", "", f"The views are back-projected in {counted(slabs, 'slab')}, within {within}."
    )


def note_on_solves(plan: Plan, settings: Settings, machine: Machine, vectors: float) -> Note:
    """Return the route of an iterative method. `vectors` are the solver's bytes."""
    steps, exact, headline, details = _users_steps(plan), plan.projector, "", []
    assert exact is not None
    step = max(steps, key=lambda each: each.slab.thickness)
    slabs = f"{counted(len(steps), 'slab')} of up to {counted(step.slab.thickness, 'slice')}"
    if any(isinstance(each, Bin) for each in plan.steps):
        headline = (
            f"The scan does not fit the memory budget of {readable(machine.budget)} in one piece, "
            f"so a binned copy is solved first, and then {slabs} within it. Raise "
            f"{settings.option('max_memory')} to solve it whole."
        )
    elif len(steps) > 1:
        overlap = ", which overlap since the penalty couples slices" * step.loading.coupled
        details.append(f"The stack is solved in {slabs}{overlap}, {plan.together} at a time.")
    if step.surroundings and isinstance(coarse := step.surroundings.source, Method):
        details.append(f"The far margin is solved only on a coarse grid: {_route(coarse, exact)}.")
    whose = (
        "The grids and projectors" if len(steps) == 1 else "For a slab, the grids and projectors"
    )
    details.append(f"{whose} are {_route(step.method, exact)}.")
    where = "" if machine.device is HOST else f" on {machine.device.place}"
    details.append(
        f"The solver's vectors{where} take about {readable(vectors)} of the "
        f"{readable(machine.budget)} that the run may use."
    )
    return Note("plan", headline, " ".join(details))


def notes_on(plan: Plan, problem: Problem, settings: Settings, survey: Survey) -> tuple[Note, ...]:
    """Return each decision of a plan and of its survey."""
    notes = [*survey.curve.notes]
    if settings.rings:
        notes += fault_notes(survey.faults.findings, survey.faults.kept, settings)
        if not (survey.faults or survey.faults.kept):
            where = " in the slices that were surveyed" * ((problem.slices or 1) > 1)
            notes.append(Note("rings", "", f"No fault of the scanner stands out{where}."))
    if settings.margin == "auto" and survey.margin:
        notes.append(_margin_note(problem.geometry, plan.margin, survey.margin.reason, settings))
    return (*notes, *survey.notes)


def warnings_on(plan: Plan, settings: Settings, survey: Survey) -> tuple[str, ...]:
    """Return what the user should know before trusting the image."""
    option, texts = settings.option, []
    if survey.intensities:
        texts.append(
            "The data look like counts or transmissions, since they are highest where the rays see "
            "only air. A reconstruction needs line integrals: give it -log(counts / open beam), or "
            "let astra_wmg.read or the flag --log take that logarithm."
        )
    if survey.hardened:
        cure = "Use astra_wmg.reconstruct, which corrects that."
        if settings.beam_hardening:
            cure = (
                f"No curve was found that clearly helps. Give {option('beam_hardening')} the "
                "coefficients for this source and material, or false to silence this."
            )
        texts.append(
            f"The views' sums differ by {survey.hardened:.1%} in the way that beam hardening "
            f"causes, which gives cupping and streaks. {cure}"
        )
    return (*texts, *(_warnings_on_solves(plan, settings, survey) if plan.projector else ()))


def _warnings_on_solves(plan: Plan, settings: Settings, survey: Survey) -> tuple[str, ...]:
    steps, exact, option, texts = _users_steps(plan), plan.projector, settings.option, []
    assert exact is not None and exact.geometry is not None
    wanted = survey.margin.value if survey.margin else plan.margin
    if wanted != plan.margin:
        texts.append(
            f"The object needs a margin of {_as_option(exact.geometry, wanted)} pixels around the "
            f"grid, but the memory budget allows only {_as_option(exact.geometry, plan.margin)}. "
            f"Raise {option('max_memory')} for a better image."
        )
    is_cut = len(steps) > 1 and any(isinstance(each, Bin) for each in plan.steps)
    if is_cut and 0 < settings.tolerance < TOLERANCE:
        texts.append(
            "This scan is solved in slabs, which come no nearer to the minimiser with a lower "
            f"{option('tolerance')}. Raise {option('max_memory')} to solve it whole."
        )
    last = steps[0].method.handover or steps[0].method.stages[0]
    if any(plan.margin) and (name := last.projector.build(exact).name) != exact.name:
        texts.append(
            f"On the grid with its margin, '{name}' projects in the place of '{exact.name}', and "
            f"it may differ or be slower. Set {option('margin')} to 0 to keep your projector."
        )
    return tuple(texts)
