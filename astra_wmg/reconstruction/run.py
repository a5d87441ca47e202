"""A reconstruction from its input to its result, for the plugin, the API and the command."""

import copy
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..geometry.extent import shortest_form
from ..inputs.problem import Problem
from ..inputs.settings import Settings
from ..plan.placement import place
from ..plan.plan import Correct, Plan
from ..plan.planning import make_plan, start_plan
from ..plan.sizing import survey_allowance
from ..plan.words import fault_notes, metal_note
from ..projectors.base import Projector
from ..projectors.choice import Preference, exact_projector
from ..projectors.oblong import Mismeasured
from ..projectors.toolbox import astra_calls
from ..runtime import status
from ..runtime.notes import Note, counted, doubting, say, warn
from ..runtime.threads import limit_threads
from ..survey.causes import misfit_warning
from ..survey.pyramid import Pyramid
from ..survey.refuting import check_geometry
from ..survey.whole import Survey, start_holds_image, survey_scan
from .executor import Executor
from .result import Result
from .runners import InProcess, Runner
from .solve import NOBODY, Observers

_STEP = "This run is a step in the script's own loop, so it does what SIRT does, in fewer steps."


class Reconstruction:
    """Runs a problem, any number of iterations at a time.

    Making one reads the memory budget, refuses a problem that cannot fit it, and chooses the
    projector. It reads no data. Tasks run in this process, unless another `runner` is given.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        preference: Preference,
        runner: Runner | None = None,
    ) -> None:
        if settings.by_slice and len(settings.by_slice) != problem.slices:
            raise ValueError(
                f"{settings.option('regularization')} is for {len(settings.by_slice)} slices, but "
                f"the scan is no stack of as many. Give one number, or one for each slice."
            )
        settings = settings.suited_to(problem.geometry, problem.arrays.min_value is not None)
        self._settings, self._lengths = settings, None
        self._doubts: dict[str, str] = {}
        with doubting(self._doubts):
            check_geometry(problem.geometry, settings)
            self._machine, preference = place(problem, settings, preference)
        self._allowance = survey_allowance(problem, settings, self._machine)
        self.projector: Projector | None = None
        if not settings.filter:  # A back projection has kernels of its own.
            with status.showing(settings.progress and None), doubting(self._doubts):
                status.stage("choosing the projector")
                self.projector = exact_projector(problem.geometry, preference, settings.backend)
        if isinstance(self.projector, Mismeasured):
            # The survey and the binned levels need data that are line integrals.
            self._lengths, self.projector = self.projector.factors, self.projector.true
        self.problem = problem
        self._executor = Executor(runner or InProcess(self._machine.device))
        self.plan: Plan | None = None
        self._survey: Survey | None = None
        self._notes, self._warnings = dict[str, str](), set[str]()

    @property
    def problem(self) -> Problem:
        """What the next run solves."""
        return self._problem

    @problem.setter
    def problem(self, problem: Problem) -> None:
        self._problem = problem if self._lengths is None else problem.divided_by(self._lengths)

    def run(self, iterations: int, out: Any, observers: Observers = NOBODY) -> Any:
        """Survey the data, make a plan, and run it for up to `iterations`. Return the image.

        A filtered back projection needs a count of one or more, and does no iterations.
        A problem of one slab keeps its solver between runs, so that they continue the same solve.
        """
        problem, settings, executor = self.problem, self._settings, self._executor
        device = self._machine.device
        with (
            limit_threads(settings.threads),
            status.showing(settings.progress),
            device.current(),
            astra_calls.keeping_a_link(),
            doubting(self._doubts),
        ):
            if iterations <= 0 and not executor.runner.is_lazy:
                return Executor().run(start_plan(problem), Pyramid(problem, 0), 0, out)
            if self._is_done():
                return out
            plan, pyramid = self._prepare()
            plan = plan if iterations > 0 else start_plan(problem)
            is_warned = bool(executor.ledger.missed)
            image = executor.run(plan, pyramid, iterations, out, observers)
            self._tell(fault_notes(executor.ledger.findings, executor.ledger.kept, settings))
            if settings.metal and executor.ledger.residuals:
                self._tell([metal_note(executor.ledger.metal)])
            if (missed := executor.ledger.missed) and not is_warned:
                scan = self._corrected(plan)
                warn(
                    misfit_warning(
                        scan, missed.middle, plan.margin, missed.misfit, missed.excess, settings
                    )
                )
            return image

    def _corrected(self, plan: Plan) -> Problem:
        """Return the problem as it has been solved."""
        assert self._survey is not None
        repairs = (
            each for step in plan.steps if isinstance(step, Correct) for each in step.corrections
        )
        return self.problem.below(self._survey.bound).corrected_by(
            *self._survey.curve.steps, *repairs
        )

    @property
    def shortfall(self) -> str:
        """The doubt about a solve that has ended short of its tolerance, or nothing."""
        ledger, settings = self._executor.ledger, self._settings
        if ledger.converged or not (ledger.residuals and settings.tolerance):
            return ""
        if ledger.is_stuck:
            return (
                "The solve has ended short of its tolerance, since a GPU's back projection is not "
                f"the exact transpose. Leave {settings.option('tolerance')} out, or set "
                f"{settings.option('backend')} to 'joseph' to reach it on the CPU."
            )
        return (
            f"The solve has NOT converged in {counted(len(ledger.residuals), 'iteration')}, "
            f"so the image is not finished. Raise {settings.option('iterations')} or "
            f"{settings.option('tolerance')}."
        )

    def _prepare(self) -> tuple[Plan, Pyramid]:
        """Survey the data and make the plan, unless an earlier run has."""
        settings, executor = self._settings, self._executor
        if self._survey is None:
            self._survey, pyramid = survey_scan(
                self.problem, settings, self.projector, self._allowance
            )
            executor.ledger.spend(self._survey.projections)
        else:
            pyramid = Pyramid(
                self.problem.corrected_by(*self._survey.curve.steps), self._allowance.scratch
            )
        problem, pyramid.scan = (
            each.below(self._survey.bound) for each in (self.problem, pyramid.scan)
        )
        if self.plan is None or not executor.runner.can_continue:
            warm = start_holds_image(problem)
            self.plan = make_plan(
                problem, settings, self._survey, self._machine, self.projector, warm
            )
            self._tell(self.plan.notes, self.plan.warnings)
        return self.plan, pyramid

    def step(self, problem: Problem) -> "Reconstruction":
        """Return one step of a script's own loop, with the projector that this one has chosen."""
        step = copy.copy(self)
        step.problem, step._settings = problem, self._settings.for_a_step()
        step._machine, step._executor = self._machine.host(), Executor()
        step.plan, step._survey, step._doubts, step._warnings = None, None, {}, set()
        step._notes = {"loop": say("loop", detail=_STEP)}
        return step

    def rehearse(self) -> Plan:
        """Survey the data and return the plan, without running it."""
        with limit_threads(self._settings.threads), status.showing(self._settings.progress):
            return self._prepare()[0]

    def restart(self, same_data: bool) -> None:
        """Let the next run begin a new solve, since the arrays of `problem` have been edited."""
        self._executor.runner.forget()
        self._executor.ledger.converged = False
        # What the start is worth is part of the survey.
        if not same_data or self._settings.leaves_the_objective or self._settings.prior == "start":
            self._executor.forget_data()
            self.plan = self._survey = None
            self._notes, self._warnings = {}, set()
            self._doubts.clear()

    def _is_done(self) -> bool:
        """Say whether all slabs have converged, so that solving them anew could gain nothing."""
        converged = self._executor.ledger.converged and bool(self._settings.tolerance)
        return converged and not self._executor.runner.can_continue

    def _tell(self, notes: Iterable[Note], warnings: Iterable[str] = ()) -> None:
        """Log the notes and give the warnings that the user has not had yet."""
        for note in notes:
            is_new_plan = note.topic == "plan" and self._notes.get("plan") != str(note)
            if note.topic not in self._notes or is_new_plan:
                self._notes[note.topic] = say(*note)
        for text in warnings:
            if text not in self._warnings:
                self._warnings.add(text)
                warn(text)

    def result(self, image: Any) -> Result:
        """Return the state after all runs so far."""
        ledger, survey, geometry = self._executor.ledger, self._survey, self.problem.geometry
        penalty = survey.strength.penalty if survey else self._settings.penalty
        margin = self.plan.margin if self.plan else self._settings.stated_margin(geometry)
        bound = self.problem.below(survey.bound if survey else None).arrays.max_value
        settings, each = self._settings, survey.by_slice if survey else ()

        def number(name: str) -> Any:
            if not each or getattr(penalty, name) is None:
                return getattr(penalty, name)
            return tuple(getattr(strength.penalty, name) for strength in each)

        return Result(
            image=image,
            iterations=len(ledger.residuals),
            converged=ledger.converged,
            regularization=number("strength"),
            residuals=np.array(ledger.residuals),
            projections=ledger.projections,
            margin=shortest_form(geometry, margin),
            rings=ledger.repaired or bool(self._settings.rings and survey and survey.faults),
            penalty=penalty.name,
            edge_scale=number("edge_scale"),
            prior="start" if (survey and survey.from_start) or settings.momentum else "none",
            tolerance=settings.tolerance if settings.states_tolerance else "auto",
            noise_weights=bool(survey and survey.noise_model),
            metal=bool(ledger.metal),
            beam_hardening=survey.curve.reported if survey else False,
            max_value=bound if bound is None or bound.shape else float(np.asarray(bound)),
            doubts=(*self._doubts.values(), *filter(None, [self.shortfall])),
            notes=tuple(self._notes.values()),
            _distances=np.array(ledger.distances),
        )
